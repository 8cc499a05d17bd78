"""An emulator behind the protocol that fits, samplers and diagnoses use."""

import numpy as np
import pytensor
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_is.core.op import ValueGradOp
from pymc_is.core.term import Estimate, Health, Problem, Replicas, Term
from pymc_is.core.variable import unchanged
from pymc_is.kriging.emulated_loglik import emulated_loglik
from pymc_is.kriging.emulator import Emulator
from pymc_is.kriging.peak import ALLOWANCE
from pymc_is.kriging.process import Array, monomials

# A hard constraint would give NUTS no way in from its start, so each is a half-normal this share
# of the likelihood's width. It begins four of its own widths inside, so that no mass gets past.
_SOFTNESS, _INSET = 0.03, 4.0
_REPLICAS = 24
_NO_DATA = "an emulator holds no data that could be changed: run skbo again on the new data"


def outside_design(where: str) -> Problem:
    advice = (
        f"{where}; run skbo again with bounds round the posterior, evaluations=fit and a higher "
        "max_evals"
    )
    return Problem("emulator used outside its design", advice)


class EmulatedTerm(Term):
    """Its one input is the vector of parameters. Its observed value is a placeholder."""

    independent = False
    examined_draws = 150

    def __init__(self, name: str, emulator: Emulator) -> None:
        self.emulator, self._op = emulator, ValueGradOp(emulated_loglik, 1, 0)
        self.placeholder = pytensor.shared(np.zeros(1), name=f"{name}_observed")
        box, limits = emulator._box, emulator._scaled_constraints
        offsets = limits.offsets - _INSET * _SOFTNESS
        frame, process = emulator._surface.frame, emulator._surface.process
        scale, unused = frame.scale, np.zeros((len(process.knots), len(process.trend)))
        arrays = {
            "coefficients": np.r_[process.weights, process.trend],
            "columns": [
                box.lower,
                box.upper,
                scale.sign,
                scale.origin,
                frame.centre,
                process.lengths,
            ],
            "whitening": frame.whitening,
            "knots": process.knots,
            "factors": np.block([[process.solve, unused], [-process.cross, process.trend_root]]),
            "constraints": np.column_stack([limits.normals, offsets]) / _SOFTNESS,
            "amplitude": process.amplitude,
            "allowed": emulator._peak_sd + ALLOWANCE,
        }
        self._tables = [
            pytensor.shared(np.array(array, dtype=np.float64, order="C"), name=f"{name}_{key}")
            for key, array in arrays.items()
        ]

    def logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        logp = self._op(inputs[0], *self._tables) + value.zeros_like()
        return unchanged(logp, value, self.placeholder, _NO_DATA)

    def at(self, point: Array) -> float:
        """Give the term's log-likelihood."""
        return float(self._op.evaluate(point, *(x.get_value(borrow=True) for x in self._tables))[0])

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *inputs: NDArray) -> NDArray:
        # An emulator has no data to simulate, and raising would stop the rest of the model's draws.
        return np.full(shape, np.nan)

    def estimate(
        self, value: NDArray, *inputs: NDArray, rng: np.random.Generator | None = None
    ) -> Estimate:
        if (total := self.at(inputs[0])) == -np.inf:
            return Estimate(total, 0.0)
        return Estimate(
            total, float(self.emulator.predict(self.emulator._box.inside(inputs[0])).sd)
        )

    def diagnose(self, value: NDArray, *inputs: NDArray) -> Health:
        emulator, point = self.emulator, inputs[0][None]
        causes = [cause for cause, found in emulator._trouble(point).items() if found[0]]
        return Health(
            draws=emulator._evaluations,
            effective_draws=np.array([float(len(emulator._surface.process.knots))]),
            pareto_k=lambda: np.nan,
            variance_shares=emulator._fall_sd(point),
            problems=[outside_design(f"the parameters lie {cause}") for cause in causes[:1]],
            remedy="run skbo again with evaluations=fit and max_evals of about {draws}",
        )

    def replicas(self, rng: np.random.Generator) -> Replicas:
        """Add to the surface quadratics that the evaluations cannot tell from zero."""
        peak, coefficients = self.emulator._peak, self._tables[0]
        points, projection = peak.stencil
        cov = peak.surface.inflation * peak.quadratic_covariance
        local = rng.multivariate_normal(
            np.zeros(len(cov)), cov, _REPLICAS, check_valid="ignore", method="eigh"
        )
        heights = np.linalg.pinv(projection) @ local.T
        changes = np.linalg.lstsq(monomials(points), heights)[0].T
        changes = np.pad(changes, [(0, 0), (len(peak.surface.process.knots), 0)])
        states = [{coefficients: coefficients.get_value() + change} for change in changes]
        return Replicas(states, 1 / (_REPLICAS - 1))

    def size(self, value: NDArray, *inputs: NDArray) -> int:
        return 0
