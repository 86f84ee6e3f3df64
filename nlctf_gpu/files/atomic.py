"""Outputs that appear whole or not at all, and never take the place of an input."""

import errno
import os
import re
import secrets
import shutil
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError, InputWarning
from ..support.wording import size_text
from . import PathLike

if TYPE_CHECKING:
    from filelock import BaseFileLock

_OUT_OF_ROOM = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk quota is used up",
    errno.EFBIG: "the file is larger than this disk or account allows",
}
_PART = re.compile(r"\..*\.[0-9a-f]{8}\.part(\.[^.]*)?", re.DOTALL)
_LOCK = ".nlctf-lock"  # added to the name of a part file, and held for as long as its writer lives
_LOCK_SECONDS = 2.0
_UNFINISHED: dict[Path, "BaseFileLock"] = {}


def discard_unfinished() -> None:
    """Remove this process's temporary files, where a signal has left no time to unwind."""
    for temporary in list(_UNFINISHED):
        _discard(temporary)


def _discard(temporary: Path) -> None:
    temporary.unlink(missing_ok=True)
    if (lock := _UNFINISHED.pop(temporary, None)) is not None:
        _remove_lock(lock)


def _lock_of(temporary: Path) -> "BaseFileLock":
    """A file of its own, since HDF5 and other libraries lock the files that they write."""
    from filelock import FileLock

    return FileLock(f"{temporary}{_LOCK}", thread_local=False)


def _remove_lock(lock: "BaseFileLock") -> None:
    lock.release()
    with suppress(OSError):
        Path(lock.lock_file).unlink()


def _clear_leftovers(target: Path) -> None:
    """Remove the part files in the target's folder whose writers were killed."""
    names: set[str] = set()
    with suppress(OSError):
        names.update(name for name in os.listdir(target.parent) if name.startswith("."))  # noqa: PTH208
    for name in sorted({name.removesuffix(_LOCK) for name in names}):
        if not _PART.fullmatch(name) or (part := target.with_name(name)) in _UNFINISHED:
            continue
        with suppress(OSError, NotImplementedError):  # a living writer, another user's file, or no locks here
            if Path(f"{part}{_LOCK}").exists():
                (lock := _lock_of(part)).acquire(timeout=0)
                try:
                    part.unlink(missing_ok=True)
                finally:
                    _remove_lock(lock)
            elif name.startswith(f".{target.stem[:40]}.") and part.exists():  # earlier releases had no locks
                message = f"{part} is an unfinished output: delete it, unless a run is still writing it"
                warnings.warn(message, InputWarning, stacklevel=2)


def check_output(path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    """Raise what `atomic_output` would raise, so that long work is not done in vain."""
    _discard(_reserve_temporary(path, _checked_target(path, overwrite, inputs)))


@contextmanager
def atomic_output(path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield an empty temporary file with the suffix of `path`; it becomes `path` if the block succeeds."""
    inputs = list(inputs)
    target = _checked_target(path, overwrite, inputs)
    temporary = _reserve_temporary(path, target)
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        _checked_target(path, overwrite, inputs)
        _publish(path, temporary, target, overwrite)
    except (OSError, RuntimeError) as error:
        if cause := lack_of_room(error):
            raise InputError(f"cannot write {path}: {cause}") from None
        raise
    finally:
        _discard(temporary)


def require_disk_space(path: Path, needed_bytes: int, name: PathLike) -> None:
    """Refuse an output of known size before any of it is written."""
    usage = shutil.disk_usage(path.parent)
    if usage.total and needed_bytes > usage.free:  # some network file systems report no size at all
        raise InputError(
            f"cannot write {name}: it needs {size_text(needed_bytes)}, and the disk has "
            f"{size_text(usage.free)} free"
        )


def _checked_target(path: PathLike, overwrite: bool, inputs: Iterable[PathLike]) -> Path:
    """The file that `path` stands for: a link is written through, as `open` would do."""
    target = Path(os.path.realpath(path))
    try:
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
        if not target.exists():
            return target
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    if not target.is_file():
        what = "a folder" if target.is_dir() else "not a regular file"
        raise InputError(f"cannot write {path}: it is {what}; give the name of a file")
    for source in inputs:
        with suppress(OSError):
            if target.samefile(source):
                raise InputError(f"the output {path} is also the input {source}: choose another name")
    if not overwrite:
        raise _already_exists(path)
    return target


def _already_exists(path: PathLike) -> InputError:
    return InputError(f"{path} already exists: pass --overwrite (overwrite=True in Python) to replace it")


def _reserve_temporary(path: PathLike, target: Path) -> Path:
    suffix = Path(path).suffix[:16]
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part{suffix}")
    _clear_leftovers(target)
    lock = _UNFINISHED[temporary] = _lock_of(temporary)
    with suppress(OSError, NotImplementedError):  # some file systems have no locks
        lock.acquire(timeout=_LOCK_SECONDS)
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        _remove_lock(_UNFINISHED.pop(temporary))
        cause = lack_of_room(error) or f"the folder {target.parent} is not writable ({error.strerror})"
        raise InputError(f"cannot write {path}: {cause}") from None
    return temporary


def _publish(path: PathLike, temporary: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            os.link(temporary, target)  # unlike a rename, this fails if the target has just appeared
        except FileExistsError:
            raise _already_exists(path) from None
        except OSError:
            pass  # no hard links on this file system
        else:
            return
    try:
        temporary.replace(target)
    except PermissionError as error:
        raise InputError(f"cannot replace {path}: {error.strerror}") from None


def lack_of_room(error: Exception) -> str | None:
    for number, cause in _OUT_OF_ROOM.items():
        # HDF5 reports some failed writes only in the text of a RuntimeError.
        if getattr(error, "errno", None) == number or f"errno = {number}," in str(error):
            return cause
    if isinstance(error, OSError) and " requested and " in str(error):  # NumPy's short write has no errno
        return "the disk is full, or the file is larger than it allows"
    return None
