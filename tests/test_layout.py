"""The floors of the package, and its public surface."""

import ast
import inspect
import re
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pymc_is as pmi

ROOT = Path(pmi.__file__).parent
METHODS = ["reweighting", "statespace", "diffusion", "kriging"]
SHARED = {"native": 1, "core": 2, "running": 3, "direct": 4, "observations": 5}
FLOORS = {**SHARED, "effects": 6, "inference": 7, **dict.fromkeys(METHODS, 8), "plots": 9}
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
# PyTensor's interface for writing graphs, walking them and adding Ops.
PYTENSOR = r"pytensor(\.(tensor|scalar|gradient|graph\.(basic|op|replace|traversal)))?"


@cache
def imports(module):
    """Return the modules that one imports anywhere: also in a function, or only for its types."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in MODULES else node.module for name in names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found


def package(module):
    return f"{module}.".split(".")[1]


def test_a_package_imports_only_from_the_floors_below_it():
    for module in MODULES.keys() - {"pymc_is"}:
        for other in {package(x) for x in imports(module) & MODULES.keys()} - {package(module)}:
            assert FLOORS.get(other, 10) < FLOORS[package(module)], f"{module} imports {other}"


def test_no_modules_import_each_other_in_a_circle():
    TopologicalSorter({module: imports(module) for module in MODULES}).prepare()


def test_only_native_uses_the_insides_of_llvm_numba_or_pytensor():
    for module in (name for name in MODULES if package(name) != "native"):
        for name in imports(module):
            is_inside = name.startswith(("llvmlite", "numba.", "pytensor"))
            assert not is_inside or re.fullmatch(PYTENSOR, name), f"{module} imports {name}"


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
