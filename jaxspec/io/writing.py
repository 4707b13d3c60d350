"""Writing a file so that a failure never damages the one that it replaces."""

import contextlib
import functools
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_drafts: set[Path] = set()


@contextlib.contextmanager
def naming(path: str | os.PathLike) -> Iterator[None]:
    """Give this name to a system error that has none of its own, such as a full disk."""
    try:
        yield
    except OSError as error:
        if error.errno and (error.filename is None or Path(str(error.filename)) in _drafts):
            error.filename = os.fspath(path)
        raise


def _is_device(path: str | os.PathLike) -> bool:
    """Whether the path is a device or a pipe, neither of which can be replaced."""
    return os.path.exists(path) and not os.path.isfile(path)


@contextlib.contextmanager
def _draft(path: str | os.PathLike) -> Iterator[Path]:
    target = Path(os.path.realpath(path))
    _drafts.add(draft := target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part"))
    try:
        with naming(path):
            yield draft
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
        _drafts.discard(draft)


def discard_drafts() -> None:
    """Delete the unfinished files, for a process that is about to end without unwinding."""
    for draft in list(_drafts):
        with contextlib.suppress(OSError):
            draft.unlink()


def check_writable(path: Path) -> None:
    """Raise if the path cannot be written, so that a command fails before its work."""
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else "its folder does not exist"
        raise ValueError(f"cannot write {path}: {cause}")
    if not _is_device(path):
        with _draft(path) as draft:
            draft.write_bytes(b"\0")


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A stream whose contents take the place of `path` if the block ends without an error."""
    if _is_device(path):
        with naming(path), open(path, "wb") as stream:
            yield stream
        return
    with _draft(path) as draft:
        mode = os.stat(path).st_mode & 0o777 if os.path.exists(path) else 0o666
        with open(draft, "xb", opener=functools.partial(os.open, mode=mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if os.path.exists(path):
            shutil.copymode(path, draft)
        draft.replace(os.path.realpath(path))
