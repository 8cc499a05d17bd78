"""The time from starting Python to a first fit, with empty compile caches and with full ones."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Row, seconds, show

_START = """
import numpy as np, pymc as pm, pymc_is as pmi
rng = np.random.default_rng(1)
y = rng.poisson(np.exp(1 + rng.normal(0, 0.08, 300).cumsum()))
with pm.Model():
    sigma = pm.HalfNormal("sigma", 0.5)
"""
# The first is the README's model.
_TERMS = {
    "StateSpace": """
    signal = pmi.components.Level(sigma)
    pmi.StateSpace("y", signal=signal, family=pmi.families.Poisson(), observed=y, random_seed=1)
    pmi.fit_ml()
""",
    "Reweighted": """
    solver, proposal = lambda u: y * u - np.exp(u), pm.Normal.dist(0, 3, shape=1)
    bank = pmi.presolve(solver, proposal, 1_000, random_seed=1, progressbar=False)
    pmi.Reweighted("y", pm.Normal.dist(pm.Normal("mu"), sigma, shape=1), bank)
    pmi.fit_ml()
""",
    "Diffusion": """
    x, mu = rng.normal(0, 0.3, 200).cumsum(), pm.Normal("mu")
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
        for caches, time, most in (("empty", cold, 25), ("full", warm, 2.5)):
            label = f"{name}: a first fit with {caches} caches / importing PyMC"
            target = None if name == "skbo" else most
            yield Row(label, time / base, at_most=target, note=f"{time:.1f} s / {base:.1f} s")


if __name__ == "__main__":
    show(rows())
