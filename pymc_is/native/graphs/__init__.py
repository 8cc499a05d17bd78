"""Evaluating PyTensor graphs quickly, and the parts of PyTensor outside its interface."""
