"""A folder that a run writes: one run at a time, and it deletes only files that it recognises as its own."""

import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeAlias

from filelock import FileLock, Timeout

from n2i.errors import InputError, explained
from n2i.files import PARTIAL

LOCK = ".n2i.lock"
CLUTTER = re.compile(r"\..*|Thumbs\.db|desktop\.ini")  # of file browsers: it stays, and is in nobody's way
HEAD_BYTES = 1024
Rules: TypeAlias = Mapping[str, Callable[[Path], object]]
"""For each pattern of the paths that a run writes, a test of whether it wrote the file that is there."""


class Contents(NamedTuple):
    own: list[Path]
    foreign: list[Path]
    in_the_way: list[Path]  # those of the foreign files that have a name which the run uses


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system frees the lock of a process that dies. A folder that was made only for the lock goes too."""
    new = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    with ExitStack() as stack:
        for path in reversed(new):
            stack.callback(_remove_if_empty, path)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(explained(error)) from error
        try:
            stack.enter_context(FileLock(folder / LOCK, timeout=0, fallback_to_soft=False))
        except Timeout:
            raise InputError(
                f"{folder}: another n2i run is writing to it. Wait for that to end, or name another folder."
            ) from None
        except OSError:  # some network file systems have no locks
            pass
        try:
            yield
        finally:
            with suppress(OSError):
                (folder / LOCK).unlink()


def survey(folder: Path, names: Iterable[str], rules: Rules) -> Contents:
    """Whose the files at and below those names are. No link is followed."""
    contents = Contents([], [], [])
    for path in (path for name in names for path in files_at(folder / name)):
        name = path.relative_to(folder).as_posix()
        test = next((test for pattern, test in rules.items() if re.fullmatch(pattern, name)), None)
        if PARTIAL.fullmatch(path.name) or (test and _passes(test, path)):
            contents.own.append(path)
        elif test or not CLUTTER.fullmatch(path.name):
            contents.foreign.append(path)
            contents.in_the_way.extend([path] if test else [])
    return contents


def files_at(path: Path) -> list[Path]:
    if path.is_dir() and not path.is_symlink():
        return [file for child in sorted(path.iterdir()) for file in files_at(child)]
    return [path] if os.path.lexists(path) else []


def refuse_foreign(files: list[Path]) -> None:
    if files:
        more = f" and {len(files) - 10} more" if len(files) > 10 else ""
        raise InputError(
            f"{', '.join(map(str, files[:10]))}{more}: this run would delete or replace what n2i cannot show "
            "that it wrote. Nothing was deleted. Move that away, or name another folder."
        )


def delete(folder: Path, names: Iterable[str], files: Iterable[Path]) -> None:
    """Those files, and the folders at and below those names that are then empty."""
    for file in files:
        file.unlink(missing_ok=True)
    for name in names:
        for path, _, _ in os.walk(folder / name, topdown=False) if not (folder / name).is_symlink() else ():
            _remove_if_empty(Path(path))


def begins(pattern: bytes) -> Callable[[Path], object]:
    """A test of a file's first bytes. A power cut can leave a file empty or zeroed, and that passes."""

    def test(path: Path) -> object:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        return re.match(pattern, head, re.DOTALL) or not any(head)

    return test


def anything(path: Path) -> bool:
    """For a folder that is the run's as a whole. No other test passes a link."""
    return True


def is_checkpoint(path: Path) -> object:
    """Whether it is n2i's, or the remains of one."""
    try:
        with zipfile.ZipFile(path) as archive:
            return any(b"n2i" in archive.read(n) for n in archive.namelist() if n.endswith("/data.pkl"))
    except zipfile.BadZipFile:
        return begins(rb"PK.*/data\.pkl")(path)


def _passes(test: Callable[[Path], object], path: Path) -> object:
    with suppress(OSError):
        return test is anything or (path.is_file() and not path.is_symlink() and test(path))
    return False


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
