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

# In these folders, a NumPy warning or a traceback logged by PyTensor fails a test.
QUIET = ["core", "diffusion", "direct", "inference", "kriging", "native", "plots"]


def is_quiet(item):
    return item.path.relative_to(item.config.rootpath).parts[1] in QUIET


def pytest_collection_modifyitems(items):
    for item in filter(is_quiet, items):
        item.add_marker(pytest.mark.filterwarnings("error::RuntimeWarning"), append=False)


@pytest.fixture(autouse=True)
def no_pytensor_errors(request):
    records, handler = [], logging.Handler(logging.ERROR)
    handler.emit = lambda record: records.append(record.getMessage())
    logging.getLogger("pytensor").addHandler(handler)
    yield
    logging.getLogger("pytensor").removeHandler(handler)
    assert not (records and is_quiet(request.node)), records


@pytest.fixture
def default_backend():
    """Give PyTensor its C compiler back, so that PyMC 5 runs as it does for users."""
    import pytensor

    with pytensor.config.change_flags(cxx=shutil.which("g++") or ""):
        yield
