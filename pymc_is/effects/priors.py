"""Each effect as a function of base variables z, with the density of those.

A location and a scale are taken out of the prior wherever it has them. So the centred and the
non-centred form of a model become the same one, and an sd of zero is an ordinary value.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import LogOddsTransform, LogTransform
from pytensor.tensor import TensorVariable

from pymc_is.core.densities import typical_value
from pymc_is.core.interval_transform import simplified
from pymc_is.effects.concentrated import log_gamma, logit_beta
from pymc_is.effects.reader import EFFECTS, Reader
from pymc_is.native.graphs.linear import name_of

#: The distributions whose last two parameters are a location and a scale.
LOCATION_SCALE = (pm.Normal, pm.StudentT, pm.Laplace, pm.Logistic, pm.Cauchy, pm.Gumbel)


class Prior(NamedTuple):
    """An effect's prior. ``z`` is standard "normal", of unit "scale", "flat", or of "any" law.

    The ``kind`` may be an array with one for each z. An island's flat "level" is then another.
    """

    z: TensorVariable
    effect: TensorVariable
    kind: Literal["normal", "scale", "flat", "any"] | NDArray[np.str_]
    #: Tensors whose elements add up to the log density of z, unless that is normal.
    logps: tuple[TensorVariable, ...] = ()
    #: Conditions on the parameters.
    checks: tuple[TensorVariable, ...] = ()


def typical(variable: TensorVariable) -> TensorVariable:
    """Return a value that a distribution allows, or else ones in its shape."""
    try:
        return typical_value(variable)
    except NotImplementedError:
        return pt.ones_like(variable)


def new_base(reader: Reader, shape: tuple[int, ...]) -> TensorVariable:
    """Return an array of new base variables."""
    return reader.placeholder(pt.TensorType("float64", shape), np.zeros(shape), EFFECTS)


def prior_of(reader: Reader, variable: TensorVariable, transform: Any) -> Prior:
    """Return the prior of a distribution whose inputs are already tensors that the reader knows."""
    op, inputs, start = variable.owner.op, variable.owner.inputs, typical(variable)

    def base(like: TensorVariable) -> TensorVariable:
        return new_base(reader, reader.numbers.shape(like))

    is_log_normal = isinstance(op, pm.LogNormal) and type(transform) is LogTransform
    if is_log_normal or (transform is None and isinstance(op, LOCATION_SCALE)):
        *rest, location, scale = inputs
        effect = location + scale * (z := base(start))
        checks: tuple[TensorVariable, ...] = () if reader.varies(scale) else (scale >= 0,)
        if isinstance(op, pm.Normal | pm.LogNormal):
            return Prior(z, pt.exp(effect) if is_log_normal else effect, "normal", (), checks)
        logp = _logprob(op, (z,), *rest, pt.constant(0.0, dtype=z.dtype), pt.ones((), z.dtype))
        return Prior(z, effect, "scale", (logp,), checks)
    if transform is None and isinstance(op, pm.MvNormal):
        root, z = _root(inputs[-1]), base(start)
        turned = z @ root.T if root.ndim == 2 else (root @ z[..., None])[..., 0]
        return Prior(z, inputs[-2] + turned, "normal")
    if transform is None and isinstance(op, pm.Flat):
        return Prior(z := base(start), z, "flat")
    is_gamma = isinstance(op, pm.Gamma | pm.InverseGamma) and type(transform) is LogTransform
    if is_gamma and not reader.varies(inputs[-2]):
        shape, scale = (x.astype("float64") for x in inputs[-2:])
        log, logp = log_gamma(shape, z := base(start))
        effect = pt.exp(pt.log(scale) + (log if isinstance(op, pm.Gamma) else -log))
        checks = (shape > 0,) if reader.varies(scale) else (shape > 0, scale > 0)
        return Prior(z, effect, "scale", (logp,), checks)
    is_beta = isinstance(op, pm.Beta) and type(transform) is LogOddsTransform
    if is_beta and not any(map(reader.varies, inputs[-2:])):
        a, b = (x.astype("float64") for x in inputs[-2:])
        logit, logp = logit_beta(a, b, z := base(start))
        return Prior(z, pt.sigmoid(logit), "scale", (logp,), (a > 0, b > 0))

    # The search for the mode starts at z = 0, which should be a value that the prior allows.
    transform = simplified(transform, inputs)
    centre = start if transform is None else transform.forward(start, *inputs)
    z = base(centre)
    free = z if reader.varies(centre) else centre + z
    effect = free if transform is None else transform.backward(free, *inputs)
    # The missing part of a multivariate observation has its density with the observed part.
    logps = [] if isinstance(op, PartialObservedRV) else [pm.logp(variable, effect, warn_rvs=False)]
    if transform is not None:
        logps.append(pt.as_tensor(transform.log_jac_det(free, *inputs)))
    if len(logps) == 2 and len(set(map(reader.numbers.shape, logps))) == 1:
        logps = [logps[0] + logps[1]]
    return Prior(z, effect, "any", tuple(logps))


def _root(cov: Any) -> TensorVariable:
    """Return a covariance's root: the user's own if there is one, since it may be singular."""
    while name_of(cov) == "DimShuffle" and cov.owner.op.is_left_expand_dims:
        cov = cov.owner.inputs[0]
    if name_of(cov) == "Dot":
        left, right = cov.owner.inputs
        is_turned = name_of(right) == "DimShuffle" and right.owner.inputs[0] is left
        swapped = (*range(left.ndim - 2), left.ndim - 1, left.ndim - 2)
        is_square = getattr(left.tag, "lower_triangular", False)
        if is_square and is_turned and tuple(right.owner.op.new_order) == swapped:
            return left
    return pt.linalg.cholesky(cov)
