"""The one way to write an output: it replaces no input, and appears whole or not at all.

A writer takes a `claim` on its outputs, which locks them, writes drafts, and has the claim
publish them. `check_output` holds the rules. It can be asked ahead of long work, and publishing
asks it again.
"""

import errno
import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

AnyPath: TypeAlias = str | os.PathLike[str]
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


class WriteError(OSError):
    """The disk did not take an output."""

    def __str__(self) -> str:
        return f"Cannot write {self.filename}: {self.strerror}."


class ChangedInputError(OSError):
    """An input was changed, moved or deleted while its pixels were still being read."""


def changed_error(path: Path) -> ChangedInputError:
    if os.path.lexists(path):
        return ChangedInputError(f"{path} has changed since it was opened. Open it again.")
    return ChangedInputError(f"{path} has gone since it was opened. Put it back, and run again.")


@contextmanager
def naming_output(path: Path) -> Iterator[None]:
    """Blame a full disk on the output, whichever hidden file or library met it."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        if error.errno in _NO_ROOM:
            raise WriteError(error.errno, os.strerror(error.errno), str(path)) from error
        if error.errno is None and str(error).endswith(" written"):  # numpy drops the cause
            cause = "No space left on the disk, in the quota or under the limit on file size"
            raise WriteError(errno.ENOSPC, cause, str(path)) from error
        raise


class Inputs:
    """The files and Zarr stores that a job reads. They are known under any name, also if moved."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        places = {path.resolve(): path for path in paths}
        folders = {up: path for place, path in places.items() for up in place.parents}
        self._own, self._around = (
            {key: path for place, path in each.items() for key in _identities(place)}
            for each in (places, folders)
        )

    def protect_from(self, output: Path) -> None:
        """Refuse an output that is an input, or lies within or around one."""
        place = output.resolve()
        clashes = [self._own.get(key) for up in (place, *place.parents) for key in _identities(up)]
        clashes += map(self._around.get, _identities(place))
        if source := next(filter(None, clashes), None):
            raise ValueError(
                f"The output {output} would change the input {source}. Choose another output."
            )


NO_INPUTS = Inputs()


def _identities(place: Path) -> Iterator[object]:
    """Yield a resolved path, and its inode: that sees through hard links, renames and case."""
    yield place
    with suppress(OSError):  # nothing is there yet
        if (status := place.stat()).st_ino:
            yield status.st_dev, status.st_ino


def is_zarr(path: Path) -> bool:
    return any(os.path.lexists(path / name) for name in ("zarr.json", ".zgroup", ".zarray"))


def check_output(
    path: Path, *, overwrite: bool = False, inputs: Inputs = NO_INPUTS, store: bool = False
) -> None:
    """Refuse a place that must not, or cannot, take a file; with ``store``, a Zarr store."""
    inputs.protect_from(path)
    check_folder(path.parent)
    check_name(path)
    if not os.path.lexists(path):
        return
    if store and not is_zarr(path):
        raise FileExistsError(f"{path} exists and is no Zarr store. Choose another name.")
    if not store and path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not overwrite:
        raise exists_error(path)


def check_folder(folder: Path) -> None:
    """Refuse a folder that is absent or read-only."""
    if not folder.is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist. Create it first.")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"The folder {folder} is read-only. Write somewhere else.")


def check_name(path: Path) -> None:
    """Refuse a name that is longer than its file system allows."""
    try:
        path.lstat()
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:
            raise ValueError(f"The name {path} is too long for this disk. Shorten it.") from None


def exists_error(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} already exists. Choose another name, or ask to overwrite it.")


@dataclass(frozen=True)
class Claim:
    """The right to write some outputs. ``places`` has the resolved path of each."""

    places: Mapping[Path, Path]
    overwrite: bool
    inputs: Inputs
    store: bool

    def check(self, path: Path) -> None:
        """Refuse an output that may not be written now."""
        if _place(path) != self.places[path]:
            raise OSError(f"The folder {path.parent} now leads elsewhere than when the job began.")
        check_output(path, overwrite=self.overwrite, inputs=self.inputs, store=self.store)

    def draft(self, path: Path) -> Path:
        """Return a hidden name to write an output under. It is cleared away with the claim."""
        return _hidden(self.places[path], "partial")

    def write(self, contents: Mapping[Path, bytes], obsolete: Sequence[Path] = ()) -> None:
        for path, content in contents.items():
            with naming_output(path):
                self.draft(path).write_bytes(content)
        self.publish({path: self.draft(path) for path in contents}, obsolete)

    def publish(self, drafts: Mapping[Path, Path], obsolete: Sequence[Path] = ()) -> None:
        """Move each draft to its output's place, in order, and delete the ``obsolete`` outputs.

        The old outputs leave first, so that not even a crash leaves old ones beside new ones.
        """
        for path, draft in drafts.items():
            with naming_output(path):
                flush([draft, *draft.rglob("*")])
        for path in (*drafts, *obsolete):
            self.check(path)
        places = [self.places[path] for path in (*reversed(list(drafts)), *obsolete)]
        in_one_step = len(places) == 1 and not self.store  # a rename can replace a file
        leaving = places if self.overwrite and not in_one_step else []
        with ExitStack() as undo:
            for place in filter(os.path.lexists, leaving):
                undo.callback(place.rename(_hidden(place, "old")).rename, place)
            for path, draft in drafts.items():
                self._move(draft, path)
                undo.callback(self.places[path].rename, draft)
            undo.pop_all()
        flush({place.parent for place in places})

    def _move(self, draft: Path, path: Path) -> None:
        if not (self.overwrite or self.store):
            with suppress(OSError):  # exFAT and many network shares have no hard links
                os.link(draft, self.places[path])  # unlike a rename, it never replaces anything
                draft.unlink()
                return
            self.check(path)
        draft.replace(self.places[path])


@contextmanager
def claim(
    outputs: Iterable[Path],
    *,
    beside: Iterable[Path] = (),
    overwrite: bool = False,
    inputs: Inputs = NO_INPUTS,
    store: bool = False,
) -> Iterator[Claim]:
    """Lock outputs, which may exist, and the names ``beside`` them that belong to their set."""
    outputs = list(outputs)
    for path in outputs:
        check_output(path, overwrite=True, inputs=inputs, store=store)
    places = {path: _place(path) for path in (*outputs, *beside)}
    with ExitStack() as stack:
        for path, place in places.items():
            stack.enter_context(_locked(path, _hidden(place, "lock")))
            _clear_hidden(place)  # of a killed writer
            stack.callback(_clear_hidden, place)
        yield Claim(places, overwrite, inputs, store)


@contextmanager
def _locked(output: Path, file: Path) -> Iterator[None]:
    """Hold a lock of the operating system, which ends with its process, however that dies."""
    from filelock import FileLock, Timeout  # slow to import, and most callers write nothing

    lock = FileLock(file, blocking=False)
    try:
        with naming_output(output):
            lock.acquire()
    except Timeout:
        raise BlockingIOError(
            f"{output} is being written by another run. Wait for it, or choose another output."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows deletes it on release, and not before
            file.unlink()
        lock.release()


def _place(path: Path) -> Path:
    """Resolve a path but for its last name: an output replaces a link, not what that leads to."""
    return path.parent.resolve() / path.name


def _hidden(place: Path, suffix: str) -> Path:
    # A digest, since the name itself may already be as long as the file system allows.
    name = hashlib.sha256(os.fsencode(place.name.casefold())).hexdigest()[:16]
    return place.with_name(f".{name}.{suffix}")


def _clear_hidden(place: Path) -> None:
    for path in (_hidden(place, "partial"), _hidden(place, "old")):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def flush(paths: Iterable[Path]) -> None:
    """Wait until files, and the entries of folders, would outlast a power cut."""
    for path in paths:
        if not path.is_dir():
            _sync(path, os.O_RDWR)
            continue
        with suppress(OSError):  # Windows and some network shares cannot flush a folder
            _sync(path, os.O_RDONLY)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_bytes(path: AnyPath, content: bytes, *, overwrite: bool = False) -> None:
    """Write a whole file atomically."""
    with claim([Path(path)], overwrite=overwrite) as held:
        held.write({Path(path): content})


def read_bytes(path: AnyPath, limit: int, what: str) -> bytes:
    """Read a file that holds ``what``, refusing one of more than ``limit`` bytes."""
    with Path(path).open("rb") as file:
        # Pipes and devices report no size, so the read is bounded as well.
        if os.fstat(file.fileno()).st_size <= limit:
            content = file.read(limit + 1)
            if len(content) <= limit:
                return content
    raise ValueError(f"{path} is too large to be {what}: the limit is {limit / 2**20:g} MiB.")
