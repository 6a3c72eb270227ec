"""Files that appear whole or not at all, and replace nothing unasked."""

import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

AnyPath: TypeAlias = str | os.PathLike[str]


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
    # A digest, since the name itself may already be as long as the file system allows.
    prefix = f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}-"
    draft = path.with_name(f"{prefix}{secrets.token_hex(4)}.partial")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        _publish(draft, path, overwrite)
    finally:
        draft.unlink(missing_ok=True)
    for abandoned in path.parent.glob(f"{prefix}*.partial"):  # left by killed writers
        with suppress(OSError):
            abandoned.unlink()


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
