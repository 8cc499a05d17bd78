"""A file is replaced whole or not at all, and stays the file that it was."""

import os
import stat
from unittest.mock import Mock

import pytest

from pymc_is.running.files import write_whole

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")


@pytest.fixture
def path(tmp_path):
    (tmp_path / "file").write_bytes(b"old")
    return tmp_path / "file"


def refusing(monkeypatch, times):
    """Refuse some renames, as Windows does while the file is open elsewhere."""
    replace, refusals = os.replace, [PermissionError(13, "Access is denied")] * times

    def as_on_windows(*names):
        if refusals:
            raise refusals.pop()
        replace(*names)

    monkeypatch.setattr("os.replace", as_on_windows)
    monkeypatch.setattr("time.sleep", lambda _: None)


@posix
@pytest.mark.parametrize("mode", [0o600, 0o666, 0o440])
def test_the_mode_is_kept_from_the_first_byte(path, mode):
    def pieces():
        assert {stat.S_IMODE(x.stat().st_mode) for x in path.parent.iterdir()} == {mode}
        yield b"new"

    path.chmod(mode)
    write_whole(path, pieces())
    assert (stat.S_IMODE(path.stat().st_mode), path.read_bytes()) == (mode, b"new")


def test_a_new_file_has_the_usual_mode(path):
    write_whole(new := path.with_name("new"), [b"new"])
    assert new.stat().st_mode == path.stat().st_mode


@posix
@pytest.mark.parametrize("name", ["file", "absent"])
def test_a_link_is_written_through_unless_that_is_turned_off(path, name):
    (link := path.with_name("link")).symlink_to(name)
    write_whole(link, [b"new"])
    assert link.is_symlink() and path.with_name(name).read_bytes() == b"new"
    write_whole(link, [b"own"], follow_link=False)
    assert link.read_bytes() == b"own" and path.with_name(name).read_bytes() == b"new"


@posix
def test_what_is_not_a_file_is_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(ValueError, match="not an ordinary file"):
        write_whole(pipe, [b"new"])
    assert pipe.is_fifo()


def test_a_refused_rename_is_checked_and_tried_again(path, monkeypatch):
    refusing(monkeypatch, 3)
    write_whole(path, [b"new"], check := Mock())
    assert (path.read_bytes(), check.call_count) == (b"new", 4)


def test_a_lasting_refusal_leaves_the_old_file_and_no_other(path, monkeypatch):
    refusing(monkeypatch, 100)
    with pytest.raises(PermissionError, match="close any program"):
        write_whole(path, [b"new"])
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == b"old"
