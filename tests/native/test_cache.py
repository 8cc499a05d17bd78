"""Kernels are cached from a read-only install, by several processes at once, and never stale."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import pymc_is
from pymc_is.native.kernels.jit import kernel

SOURCE = "def double(x):\n    return 2 * x\n"
SCRIPT = """
import logging, sys
from pymc_is.native.kernels.jit import kernel
import sample
logging.basicConfig(level=logging.INFO)
double = kernel(sample.double)
print(double(3), sum(double.dispatcher.stats.cache_hits.values()))
"""


@pytest.fixture
def compile_anew(tmp_path, monkeypatch):
    """Return a function that makes the same kernel as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sample", raising=False)
    (tmp_path / "sample.py").write_text(SOURCE)
    return lambda: kernel(__import__("sample").double)


@pytest.fixture
def site(tmp_path):
    """Return a folder with a copy of the package."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(pymc_is.__file__).parent, tmp_path / "site" / "pymc_is", ignore=ignore)
    (tmp_path / "site" / "sample.py").write_text(SOURCE)
    return tmp_path / "site"


def run(site, script=SCRIPT, **env):
    options = {"cwd": site, "capture_output": True, "text": True, "check": True}
    env["PYTHONPATH"] = str(site)
    return subprocess.run([sys.executable, "-c", script], env=env, **options)


def hits(compiled):
    return sum(compiled.dispatcher.stats.cache_hits.values())


def test_two_processes_that_compile_at_once_do_not_swap_their_code(compile_anew, monkeypatch):
    replace = Path.replace

    def overtaken(self, target):
        """Another process saves a signature while this one is saving its own."""
        monkeypatch.setattr(Path, "replace", replace)
        assert compile_anew()(1.25) == 2.5
        replace(self, target)

    monkeypatch.setattr(Path, "replace", overtaken)
    assert compile_anew()(3) == 6
    later = compile_anew()
    assert repr(later(3)) == "6" and later(1.25) == 2.5 and hits(later) == 2


@pytest.mark.parametrize("length", [0, 40])
def test_a_damaged_cache_is_filled_again(compile_anew, tmp_path, length):
    compile_anew()(3)
    [path] = tmp_path.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:length])
    assert compile_anew()(3) == (later := compile_anew())(3) == 6 and hits(later) == 1


def test_code_without_bounds_checks_is_not_used_when_they_are_asked_for(compile_anew, monkeypatch):
    compile_anew()(3)
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", not numba.config.BOUNDSCHECK)
    assert (checked := compile_anew())(3) == 6 and hits(checked) == 0


def test_a_change_to_any_source_that_a_kernel_reads_is_noticed(site):
    (site / "pyproject.toml").touch()
    (site / "pymc_is/core/far.py").write_text("FACTOR = 2\n")
    (site / "pymc_is/core/near.py").write_text("from pymc_is.core.far import FACTOR\n")
    uses = "from pymc_is.core import (\n    near,\n)\n" + SOURCE.replace("2", "near.FACTOR")
    (site / "sample.py").write_text(uses)
    assert run(site, PYTHONDONTWRITEBYTECODE="1").stdout == "6 0\n"
    (site / "pymc_is/core/unread.py").touch()
    assert run(site, PYTHONDONTWRITEBYTECODE="1").stdout == "6 1\n"
    (site / "pymc_is/core/far.py").write_text("FACTOR = 3\n")
    assert run(site).stdout == "9 0\n"


@pytest.mark.skipif(sys.platform != "linux", reason="places the user's cache folder")
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install_caches_and_says_when_it_compiles(tmp_path, site, has_home):
    home = tmp_path / "home"
    # Root ignores modes, so a file stands where a folder would go.
    (site / "pymc_is" / "__pycache__").touch()
    home.mkdir() if has_home else home.touch()
    first, second = (run(site, HOME=str(home), TMPDIR=str(tmp_path)) for _ in range(2))
    assert (first.stdout, second.stdout) == ("6 0\n", "6 1\n")
    assert "Compiling" in first.stderr and not second.stderr
    assert list((home if has_home else tmp_path / f"pymc-is-{os.getuid()}").rglob("*.nbc"))


def test_a_kernel_names_numbas_switch_if_that_is_off(site):
    with pytest.raises(subprocess.CalledProcessError) as caught:
        run(site, NUMBA_DISABLE_JIT="1")
    assert "unset NUMBA_DISABLE_JIT" in caught.value.stderr
