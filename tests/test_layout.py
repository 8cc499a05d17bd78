"""The floors of the package, and its public surface."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pymc_is as pmi

ROOT = Path(pmi.__file__).parent
METHODS = ["reweighting", "statespace", "diffusion", "kriging"]
SHARED = {"native": 1, "core": 2, "running": 3, "direct": 4, "inference": 5}
FLOORS = {**SHARED, **dict.fromkeys(METHODS, 6), "plots": 7}


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (f"{name}.".split(".")[1] for name in names if name.split(".")[0] == "pymc_is")


def test_a_package_imports_only_from_the_floors_below_it():
    for path in ROOT.glob("*/**/*.py"):
        own = path.relative_to(ROOT).parts[0]
        for other in set(imported_packages(path)) - {own}:
            assert FLOORS.get(other, 8) < FLOORS[own], f"{path} imports pymc_is.{other}"


def public_objects():
    for name in pmi.__all__:
        thing = getattr(pmi, name)
        if inspect.ismodule(thing):
            yield from ((f"{name}.{inner}", getattr(thing, inner)) for inner in thing.__all__)
        else:
            yield name, thing


def test_every_public_name_is_documented_and_in_the_reference():
    reference = (ROOT.parent / "docs" / "api.md").read_text()
    for name, thing in public_objects():
        assert inspect.getdoc(thing), name
        module = f"automodule:: pymc_is.{name.split('.')[0]}\n"
        assert re.search(rf":: pymc_is.{name}\b", reference) or module in reference, name


def test_importing_changes_no_global_setting():
    script = """
import os, sys, warnings, numba, numpy, pymc, pytensor
def settings():
    flags = {name: getattr(pytensor.config, name) for name in ("cxx", "mode", "floatX", "linker")}
    return flags, dict(os.environ), numpy.geterr(), list(warnings.filters), numba.config.CACHE_DIR
before = settings()
import pymc_is
assert settings() == before
# These add warning filters and variables of their own, whoever imports them.
import arviz_stats, joblib, pytensor.link.numba.dispatch, scipy.stats
before = settings()
from pymc_is import *
assert settings() == before
assert "pytensor.link.jax.dispatch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
