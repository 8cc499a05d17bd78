"""Kernels are cached from a read-only install, by several processes at once, and never stale."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from pymc_is.native.kernels import cache
from pymc_is.native.kernels.jit import kernel

SOURCE = "def double(x):\n    return 2 * x\n"
SCRIPT = """
import logging, sys
from pymc_is.native.kernels.jit import kernel
import sample
logging.basicConfig(level=logging.INFO)
double = kernel(sample.double)
print(double(3), sum(double.stats.cache_hits.values()))
"""


@pytest.fixture
def compile_anew(tmp_path, monkeypatch):
    """Return a function that makes the same kernel as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sample", raising=False)
    (tmp_path / "sample.py").write_text(SOURCE)
    return lambda: kernel(__import__("sample").double)


def hits(dispatcher):
    return sum(dispatcher.stats.cache_hits.values())


def test_two_processes_that_compile_at_once_do_not_swap_their_code(compile_anew, monkeypatch):
    save_index = cache._Files._save_index

    def overtaken(self, overloads):
        """Another process saves a signature after this one has read the index."""
        monkeypatch.setattr(cache._Files, "_save_index", save_index)
        assert compile_anew()(1.25) == 2.5
        save_index(self, overloads)

    monkeypatch.setattr(cache._Files, "_save_index", overtaken)
    assert compile_anew()(3) == 6
    later = compile_anew()
    assert repr(later(3)) == "6" and hits(later) == 1 and later(1.25) == 2.5


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_filled_again(compile_anew, tmp_path, suffix):
    compile_anew()(3)
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:40])
    assert compile_anew()(3) == (later := compile_anew())(3) == 6 and hits(later) == 1


def test_an_upgrade_of_any_file_empties_the_cache(compile_anew, monkeypatch):
    found = []
    for release in ("first", "first", "second"):
        monkeypatch.setattr(cache, "_release", lambda release=release: release)
        (double := compile_anew())(3)
        found.append(hits(double))
    assert found == [0, 1, 0]


@pytest.mark.skipif(sys.platform != "linux", reason="places the user's cache folder")
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install_caches_and_says_when_it_compiles(tmp_path, has_home):
    site, home, ours = tmp_path / "site", tmp_path / "home", Path(cache.__file__).parents[1]
    shutil.copytree(ours, site / "pymc_is", ignore=shutil.ignore_patterns("__pycache__"))
    (site / "sample.py").write_text(SOURCE)
    # Root ignores modes, so a file stands where a folder would go.
    (site / "__pycache__").touch()
    home.mkdir() if has_home else home.touch()
    env = {"PYTHONPATH": str(site), "HOME": str(home), "TMPDIR": str(tmp_path)}
    options = {"env": env, "cwd": site, "capture_output": True, "text": True, "check": True}
    first, second = (subprocess.run([sys.executable, "-c", SCRIPT], **options) for _ in range(2))
    assert (first.stdout, second.stdout) == ("6 0\n", "6 1\n")
    assert "Compiling" in first.stderr and not second.stderr
    assert list((home if has_home else tmp_path / f"pymc-is-{os.getuid()}").rglob("*.nbi"))
