"""The bank: draws of u, the density they came from, and the model solved at each of them.

A bank grows by *rounds*. Round r draws n_r points from a proposal g_r, and pooled rounds are
weighted as one sample from the mixture Σ n_r g_r / Σ n_r (Ackerberg 2009, footnote 25). So an early
wide round bounds the weights of the later, sharper ones.

Solves are the dear part. They are made in any order and on any workers, and each is kept as soon as
it comes back. Nothing in a finished bank depends on that order, on the workers, or on how often the
work was interrupted.
"""
