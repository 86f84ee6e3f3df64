"""Folders that appear whole or not at all, and replace nothing but an earlier export."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ...errors import InputError
from .. import PathLike
from ..atomic import lack_of_room

FILE_LIST = ".nlctf-export"
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}  # what file managers leave in a folder that they show


@contextmanager
def atomic_folder(
    path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = (), file_list: str = FILE_LIST
) -> Iterator[Path]:
    """Yield an empty folder, which becomes `path` if the block succeeds. `file_list` records what is ours."""
    target, inputs = Path(os.path.realpath(path)), list(inputs)
    try:
        _require_replaceable(path, target, overwrite, inputs, file_list)
        with _workspace(path, target) as (new, old):
            yield new
            (new / file_list).write_text(json.dumps(sorted(_files_in(new))))
            for name in _files_in(new):
                with (new / name).open("rb+") as written:
                    os.fsync(written.fileno())
            _require_replaceable(path, target, overwrite, inputs, file_list)
            try:
                if target.exists():
                    target.rename(old)
                new.rename(target)
            except BaseException:
                if old.exists() and not target.exists():
                    old.rename(target)
                raise
    except OSError as error:
        first = error.__cause__ if isinstance(error.__cause__, OSError) else error  # pydicom wraps it
        raise InputError(f"cannot write {path}: {lack_of_room(first) or first.strerror or first}") from None


@contextmanager
def _workspace(path: PathLike, target: Path) -> Iterator[tuple[Path, Path]]:
    """Places beside `target` for the new folder and the old one. What a killed export left there goes."""
    home = target.with_name(f".{target.name[:60]}.nlctf-part")
    home.mkdir(exist_ok=True)
    places, lock = (home / "new", home / "old"), FileLock(home / "lock", blocking=False)

    def clear() -> None:
        for place in places:
            shutil.rmtree(place, ignore_errors=True)

    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"cannot write {path}: another export is writing it") from None
    try:
        clear()
        places[0].mkdir()
        yield places
    finally:
        clear()
        lock.release()
        with suppress(OSError):
            (home / "lock").unlink(missing_ok=True)
            home.rmdir()


def _require_replaceable(
    path: PathLike, target: Path, overwrite: bool, inputs: list[PathLike], file_list: str
) -> None:
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not target.exists():
        return
    if not target.is_dir():
        raise InputError(f"cannot write {path}: this format is a folder, and a file has that name")
    for kept in (*inputs, Path.cwd()):
        if Path(os.path.realpath(kept)).is_relative_to(target):
            what = f"the input {kept}" if kept in inputs else "the working folder"
            raise InputError(f"cannot write {path}: that would replace {what}; name a new folder")
    found = {name for name in _files_in(target) if Path(name).name not in _LITTER}
    if foreign := sorted(found - _listed_in(target / file_list) - {file_list}):
        raise InputError(
            f"cannot write {path}: it holds {foreign[0]}, which no export of this format wrote, so it is "
            f"never replaced; name a new folder"
        )
    if found and not overwrite:
        raise InputError(f"{path} already exists: pass --overwrite (overwrite=True in Python) to replace it")


def _listed_in(file_list: Path) -> set[str]:
    try:
        return set(json.loads(file_list.read_text()))
    except (OSError, ValueError, TypeError):
        return set()


def _files_in(folder: Path) -> list[str]:
    """A link to a folder counts as a file."""
    entries = (entry for entry in folder.rglob("*") if entry.is_symlink() or not entry.is_dir())
    return [entry.relative_to(folder).as_posix() for entry in entries]
