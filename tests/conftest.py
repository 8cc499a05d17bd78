import importlib
import logging
import os
import shutil

import pytest

# Test workers already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# From a cold cache, PyMC 5 would spend most of the run in the C compiler. See `default_backend`.
os.environ.setdefault("PYTENSOR_FLAGS", "cxx=")


def pytest_configure():
    """Import ArviZ before the workers do. Its first import of a day fails if two are at it."""
    importlib.import_module("pymc")


@pytest.fixture(autouse=True)
def no_pytensor_errors():
    """Fail a test during which PyTensor logs a traceback, which a user would see."""
    records, handler = [], logging.Handler(logging.ERROR)
    handler.emit = lambda record: records.append(record.getMessage())
    logging.getLogger("pytensor").addHandler(handler)
    yield
    logging.getLogger("pytensor").removeHandler(handler)
    assert not records


@pytest.fixture
def default_backend():
    """Give PyTensor its C compiler back, so that PyMC 5 runs as it does for users."""
    import pytensor

    with pytensor.config.change_flags(cxx=shutil.which("g++") or ""):
        yield


@pytest.fixture
def watched_graphs(monkeypatch):
    """Fail a test in which a tape differs from PyTensor, or a global setting could be lost."""
    from oracles.watch_graphs import hold_tapes_to_pytensor, watch_settings

    wrong_tapes, changed_settings = hold_tapes_to_pytensor(monkeypatch), watch_settings(monkeypatch)
    yield
    assert not wrong_tapes
    assert not changed_settings, "\n".join(changed_settings)
