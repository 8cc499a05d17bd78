"""Machine code and compiled graphs: what depends on the insides of LLVM, numba or PyTensor."""
