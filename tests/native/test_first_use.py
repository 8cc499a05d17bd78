"""Helper processes compile kernels for the process that needs them."""

from importlib import import_module

import numba
import pytest

from pymc_is.native.kernels import first_use, linking

SOURCE = """
from pymc_is.native.kernels.linking import entry, part

@part
def double(x: float) -> float:
    return 2 * x

@entry
def odd(x: float) -> float:
    return double(x) + 1
"""


@pytest.mark.parametrize("works", [True, False])
def test_what_a_helper_leaves_undone_is_compiled_here(tmp_path, monkeypatch, works):
    name = f"helped_{works}"
    (tmp_path / f"{name}.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(first_use, "_helpers_for", lambda kernels: 1)
    start = first_use._start

    def ahead(script):
        """Let the helper finish first, or die once it has claimed a kernel."""
        crash = "import numba; del numba.core.dispatcher.Dispatcher.compile; "
        (helper := start(script if works else crash + script)).wait()
        return helper

    monkeypatch.setattr(first_use, "_start", ahead)
    module = import_module(name)
    assert module.odd(3.0) == 7
    for kernel in (module.double, module.odd):
        assert bool(linking._UNITS[kernel].dispatcher.stats.cache_hits) == works
