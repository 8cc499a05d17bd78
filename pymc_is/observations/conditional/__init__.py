"""An observation's law given its signal, in numbers: its draws, tails, quantiles and moments.

`composite` walks a `Law`'s mixtures and bounds down to its plain distributions. Those are SciPy's
(`closed_forms`) wherever it has them, and else are integrated from their density (`tabulated`).
"""
