"""Files that appear whole or not at all, and replace nothing unasked."""

import errno
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

AnyPath: TypeAlias = str | os.PathLike[str]
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


class WriteError(OSError):
    """The disk did not take an output."""

    def __str__(self) -> str:
        return f"Cannot write {self.filename}: {self.strerror}."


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


def check_target(path: AnyPath, *, overwrite: bool = False) -> None:
    """Refuse a place where a file cannot be written. Call this before long work."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if os.path.lexists(path) and not overwrite:
        raise exists_error(path)
    check_folder(path.parent)


def check_folder(folder: Path) -> None:
    """Refuse a folder that is absent or read-only."""
    if not folder.is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist. Create it first.")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"The folder {folder} is read-only. Write somewhere else.")


def exists_error(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} already exists. Choose another name, or ask to overwrite it.")


@contextmanager
def atomic_path(path: AnyPath, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a hidden name to write to, which becomes ``path`` if the block succeeds."""
    path = Path(path)
    check_target(path, overwrite=overwrite)
    with _draft(path) as draft:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        _publish(draft, path, overwrite)


@contextmanager
def atomic_folder(path: Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Like `atomic_path`, for an output that is a folder."""
    check_folder(path.parent)
    with _draft(path) as draft:
        yield draft
        with _draft(path) as old:
            if os.path.lexists(path):
                if not overwrite:
                    raise exists_error(path)
                path.rename(old)
            draft.rename(path)


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    # A digest, since the name itself may already be as long as the file system allows.
    prefix = f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}-"
    draft = path.with_name(f"{prefix}{secrets.token_hex(4)}.partial")
    try:
        with naming_output(path):
            yield draft
    finally:
        remove(draft)
    for abandoned in path.parent.glob(f"{prefix}*.partial"):  # left by killed writers
        with suppress(OSError):
            remove(abandoned)


def remove(path: Path) -> None:
    """Delete a file or a folder, but not what a link points to."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _publish(draft: Path, path: Path, overwrite: bool) -> None:
    if not overwrite:
        with suppress(OSError):  # exFAT and many network shares have no hard links
            os.link(draft, path)  # unlike a rename, this fails if the name was taken meanwhile
            return
        check_target(path)
    draft.replace(path)


def write_bytes(path: AnyPath, content: bytes, *, overwrite: bool = False) -> None:
    """Write a whole file atomically."""
    with atomic_path(path, overwrite=overwrite) as draft:
        draft.write_bytes(content)


def read_bytes(path: AnyPath, limit: int, what: str) -> bytes:
    """Read a file that holds ``what``, refusing one of more than ``limit`` bytes."""
    with Path(path).open("rb") as file:
        # Pipes and devices report no size, so the read is bounded as well.
        if os.fstat(file.fileno()).st_size <= limit:
            content = file.read(limit + 1)
            if len(content) <= limit:
                return content
    raise ValueError(f"{path} is too large to be {what}: the limit is {limit / 2**20:g} MiB.")
