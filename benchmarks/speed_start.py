"""The time from starting Python to a first fit, with empty compile caches and with full ones."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Row, seconds, show

_START = """
import numpy as np, pymc as pm, pymc_is as pmi
rng = np.random.default_rng(0)
y = rng.poisson(np.exp(1 + np.sin(np.arange(200) / 9)))
with pm.Model():
    mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
"""
_TERMS = {
    "StateSpace": """
    signal = pmi.components.AR(0.9, sigma) + mu
    pmi.StateSpace("y", signal=signal, family=pmi.families.Poisson(), observed=y, random_seed=1)
    pmi.fit_ml()
""",
    "Reweighted": """
    solver, proposal = lambda u: y * u - np.exp(u), pm.Normal.dist(0, 3, shape=1)
    bank = pmi.presolve(solver, proposal, 1_000, random_seed=1, progressbar=False)
    pmi.Reweighted("y", pm.Normal.dist(mu, sigma, shape=1), bank)
    pmi.fit_ml()
""",
    "Diffusion": """
    x = rng.normal(0, 0.3, 200).cumsum()
    pmi.Diffusion("x", lambda x, t: mu - x, lambda x, t: sigma, dt=0.1, observed=x, random_seed=1)
    pmi.fit_ml()
""",
    "skbo": """
    noisy = lambda x: rng.normal(-50 * x @ x, 0.1)
    pmi.skbo(noisy, {"a": (-1, 2), "b": (-2, 1)}, max_evals=50, random_seed=1, progressbar=False)
""",
}


def cold_and_warm(script: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}

        def run() -> None:
            subprocess.run([sys.executable, "-c", script], env=os.environ | caches, check=True)

        return seconds(run), seconds(run)


def rows() -> Iterator[Row]:
    base = cold_and_warm(_START)[1]
    for name, script in _TERMS.items():
        cold, warm = cold_and_warm(_START + script)
        note = (
            f"{warm:.1f} s / {base:.1f} s; **{cold:.0f} s the first time**, while kernels compile"
        )
        yield Row(f"{name}: a new process's first fit / importing PyMC", warm / base, note=note)


if __name__ == "__main__":
    show(rows())
