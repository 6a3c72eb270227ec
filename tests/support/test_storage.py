import errno
import os
import subprocess
import sys

import pytest

from napari_gmm_restore.support import storage


def test_a_file_is_replaced_only_when_asked(tmp_path):
    path = tmp_path / "a [1] é.json"
    storage.write_bytes(path, b"first")
    with pytest.raises(FileExistsError, match="already exists"):
        storage.write_bytes(path, b"second")
    assert path.read_bytes() == b"first"
    storage.write_bytes(path, b"second", overwrite=True)
    assert path.read_bytes() == b"second"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_file_that_appears_during_the_write_is_kept(tmp_path, monkeypatch, hard_links):
    def unsupported(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not hard_links:
        monkeypatch.setattr(os, "link", unsupported)
    storage.write_bytes(tmp_path / "free", b"ours")
    with pytest.raises(FileExistsError), storage.atomic_path(tmp_path / "taken") as draft:
        draft.write_bytes(b"ours")
        (tmp_path / "taken").write_bytes(b"theirs")
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {
        "free": b"ours",
        "taken": b"theirs",
    }


def test_a_killed_writer_leaves_only_a_hidden_draft_which_the_next_removes(tmp_path):
    path = tmp_path / "out.tif"
    script = (
        "import os, sys; from napari_gmm_restore.support.storage import atomic_path\n"
        "with atomic_path(sys.argv[1]) as draft: draft.write_bytes(b'half'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, path], check=False).returncode == 9
    assert [p.name[0] for p in tmp_path.iterdir()] == ["."]
    storage.write_bytes(path, b"whole")
    assert list(tmp_path.iterdir()) == [path]


def test_the_longest_file_name_can_be_written(tmp_path):
    storage.write_bytes(tmp_path / ("n" * 255), b"x")
    assert (tmp_path / ("n" * 255)).read_bytes() == b"x"


def test_impossible_places_are_named(tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        storage.check_target(tmp_path, overwrite=True)
    with pytest.raises(FileNotFoundError, match="absent does not exist"):
        storage.check_target(tmp_path / "absent" / "a")


def test_reading_stops_at_the_limit(tmp_path):
    (tmp_path / "a").write_bytes(b"12345")
    assert storage.read_bytes(tmp_path / "a", 5, "a prior") == b"12345"
    with pytest.raises(ValueError, match="too large to be a prior"):
        storage.read_bytes(tmp_path / "a", 4, "a prior")
