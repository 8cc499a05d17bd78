"""Effects that fall into small or nested groups, so that the likelihood is a product of integrals.

`nesting` finds a tree of *blocks*, in which a row reads only the effects on one path from a root.
Given its ancestors, a block is independent of all but its descendants, so its integral is

    I(block) = ∫ prior × own rows × Π I(child) dz.

A `plan` gives each block a rule, and `layout` puts its rows in the kernels' `arrays`.
`mode` fits a Gaussian to each group, and `nodes` puts a block's nodes round that Gaussian's law
given the ancestors, by the `rules`. The gradient is the posterior mean of the score at those nodes.
Sampled nodes are too few for that to be the derivative of the value, so `motion` adds the rest.
"""
