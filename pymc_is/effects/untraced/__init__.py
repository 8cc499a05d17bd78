"""Grouped effects whose likelihood cannot be traced into rows, such as a loop or a panel term.

PyTensor then evaluates the model's own graph, at one node of every group at a time. `density` is
that graph, `grouping` finds the groups by trying it, `mode` fits a Gaussian to each, and
`quadrature` sums over nodes round those.
"""
