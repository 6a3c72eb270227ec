import errno
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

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
    with pytest.raises(FileExistsError), storage.claim([tmp_path / "taken"]) as held:
        (tmp_path / "taken").write_bytes(b"theirs")
        held.write({tmp_path / "taken": b"ours"})
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {
        "free": b"ours",
        "taken": b"theirs",
    }


def test_a_killed_writer_leaves_only_a_hidden_draft_which_the_next_removes(tmp_path):
    path = tmp_path / "out.tif"
    script = (
        "import os, pathlib, sys; from napari_gmm_restore.support.storage import claim\n"
        "path = pathlib.Path(sys.argv[1])\n"
        "with claim([path]) as held: held.draft(path).write_bytes(b'half'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, path], check=False).returncode == 9
    assert {p.name[0] for p in tmp_path.iterdir()} == {"."}
    storage.write_bytes(path, b"whole")
    assert list(tmp_path.iterdir()) == [path]


def test_the_longest_file_name_can_be_written(tmp_path):
    storage.write_bytes(tmp_path / ("n" * 255), b"x")
    assert (tmp_path / ("n" * 255)).read_bytes() == b"x"


def test_impossible_places_are_named(tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        storage.check_output(tmp_path, overwrite=True)
    with pytest.raises(FileNotFoundError, match="absent does not exist"):
        storage.check_output(tmp_path / "absent" / "a")


def test_reading_stops_at_the_limit(tmp_path):
    (tmp_path / "a").write_bytes(b"12345")
    assert storage.read_bytes(tmp_path / "a", 5, "a prior") == b"12345"
    with pytest.raises(ValueError, match="too large to be a prior"):
        storage.read_bytes(tmp_path / "a", 4, "a prior")


@pytest.mark.parametrize("change", ["the input is renamed", "its folder is", "a link is turned"])
def test_an_output_that_becomes_an_input_during_the_work_is_refused(tmp_path, change):
    raw, out, link = tmp_path / "raw", tmp_path / "out", tmp_path / "link"
    raw.mkdir(), out.mkdir(), link.symlink_to(out)
    (raw / "a").write_bytes(b"raw")
    with storage.claim([link / "a"], overwrite=True, inputs=storage.Inputs([raw / "a"])) as held:
        if change == "the input is renamed":
            (raw / "a").rename(out / "a")
        elif change == "its folder is":
            out.rename(tmp_path / "away"), raw.rename(out)
        else:
            link.unlink(), link.symlink_to(raw)
        with pytest.raises((ValueError, OSError), match=r"change the input|leads elsewhere"):
            held.write({link / "a": b"result"})
    assert (link / "a").read_bytes() == b"raw"


@pytest.mark.parametrize("failing", range(5))
def test_old_and_new_outputs_never_stand_side_by_side(tmp_path, monkeypatch, failing):
    paths, seen = [tmp_path / name for name in ("variance", "image", "stale")], []

    def visible():
        return {path.name: path.read_text() for path in paths if path.exists()}

    def watched(move):
        def moving(*arguments):
            seen.append(visible())
            if len(seen) == failing + 1:
                raise PermissionError("open in another program")
            return move(*arguments)

        return moving

    for path in paths:
        path.write_text("old")
    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, watched(getattr(Path, name)))
    with pytest.raises(PermissionError), storage.claim(paths, overwrite=True) as held:
        for path in paths[:2]:
            held.draft(path).write_text("new")
        held.publish({path: held.draft(path) for path in paths[:2]}, paths[2:])
    assert all(len(set(state.values())) <= 1 for state in seen)
    assert visible() == dict.fromkeys(["variance", "image", "stale"], "old")
    assert sorted(tmp_path.iterdir()) == sorted(paths)


def test_one_writer_at_a_time_under_any_name_and_a_dead_one_holds_no_lock(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path)
    script = (
        "import pathlib, sys; from napari_gmm_restore.support.storage import claim\n"
        "with claim([pathlib.Path(sys.argv[1])]): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "a"], **pipes) as other:
        other.stdout.readline()
        for _ in range(2):  # a refusal leaves the lock as it is
            with pytest.raises(OSError, match=r"link.a is being written by another run"):
                storage.write_bytes(tmp_path / "link" / "a", b"ours", overwrite=True)
        storage.write_bytes(tmp_path / "b", b"ours")
        other.kill()
    storage.write_bytes(tmp_path / "a", b"ours")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b", "link"]


def test_threads_that_race_for_an_output_never_hold_it_together(tmp_path):
    holders, most = [], []

    def contend(_):
        with suppress(BlockingIOError), storage.claim([tmp_path / "a"]):
            holders.append(None)
            time.sleep(0.0005)
            most.append(len(holders))
            holders.pop()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(contend, range(400)))
    assert set(most) == {1}
