"""Time isssm's MEIS likelihood of a Poisson AR(1). It pins JAX, so it runs in its own interpreter.

Reads {"y", "mu", "phi", "sigma"} as JSON, and prints the median seconds and some estimates.
"""

import json
import statistics
import sys
import time


def main() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from isssm.estimation import pgnll
    from isssm.laplace_approximation import laplace_approximation
    from isssm.models.pgssm import poisson_pgssm
    from isssm.modified_efficient_importance_sampling import modified_efficient_importance_sampling
    from isssm.typing import GLSSM

    given = json.load(sys.stdin)
    y = jnp.array(given["y"], float)[:, None]
    n = len(y)

    @jax.jit
    def loglik(mu, phi, sigma, key):
        steps, times = jnp.ones((n - 1, 1, 1)), jnp.ones((n, 1, 1))
        first, zeros = jnp.full((1, 1), sigma**2 / (1 - phi**2)), jnp.zeros((n, 1))
        # The mean goes in the state: as an offset of the signal, it gives a wrong likelihood.
        intercepts = (zeros + mu * (1 - phi)).at[0].set(mu)
        model = poisson_pgssm(
            GLSSM(intercepts, phi * steps, steps, first, sigma**2 * steps, zeros, times, times)
        )
        fitting, estimating = jax.random.split(key)
        start, _ = laplace_approximation(y, model, 10)
        density, _ = modified_efficient_importance_sampling(
            y, model, start.z, start.Omega, 10, 100, fitting
        )
        # It adds three antithetic draws to each, and gives the negative log-likelihood.
        return -pgnll(y, model, density.z, density.Omega, 25, estimating)

    laps, values = [], []
    for key in jax.random.split(jax.random.PRNGKey(0), 6):
        start = time.perf_counter()
        values.append(float(loglik(given["mu"], given["phi"], given["sigma"], key)))
        laps.append(time.perf_counter() - start)
    json.dump({"seconds": statistics.median(laps[1:]), "values": values}, sys.stdout)


if __name__ == "__main__":
    main()
