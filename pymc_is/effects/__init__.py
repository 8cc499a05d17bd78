"""The random effects of an ordinary PyMC model, integrated out.

Each effect is written as a function of *base* variables z, which are standard normal if it is
normal. The model's log density is then traced into rows, each a scalar function of a few linear
predictors of z and of some parameters. Everything that does not depend on z stays in the model's
graph, and reaches the rows as one vector of *values*:

    choice      which variables are effects
    priors      each effect as a function of z (`concentrated`, for gamma and beta ones)
    reader      the tensors that are affine in z, as sparse entries (`affine`)
    tracing     any other tensor, as a scalar expression of those
    factors     rows that share one expression
    joint       all the factors of a model

An `Integrator` takes the values, and gives the log-likelihood and its gradient. That of `groups`
serves effects that fall into small or nested groups, and that of `sparse` crossed and spatial
ones. `untraced` serves a likelihood that cannot be traced, such as a panel's. `term`, `panels` and
`marginal` make a PyMC model of any of them, and `left_out` predicts each observation from the rest.
"""
