"""Check the paths that a user gives, and find the tables in folders and zip files."""

import io
import os
import zipfile
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import pandas as pd

from pife._memory import require_memory
from pife.exceptions import DataError, OptionError

_TEXT = {".csv", ".txt", ".tsv"}
_WORKBOOKS = {".xls", ".xlsx"}
_MOST_NESTED_ZIPS = 5


@dataclass(frozen=True)
class File:
    """A file's content, and whether the user `named` it or pife came upon it."""

    name: str
    content: bytes
    named: bool = False


def one_file(argument: str, given: object) -> Path:
    """Return the path of a file that exists."""
    path = _existing(argument, given)
    if path.is_dir():
        raise DataError(f"{argument} needs a file, and {path} is a folder. Name the file in it.")
    return path


def several_paths(argument: str, given: object) -> list[Path]:
    """Return the paths of one or more files or folders that exist."""
    single = isinstance(given, str | bytes | os.PathLike | io.IOBase | pd.DataFrame)
    if single or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        return [_existing(argument, given)]
    if paths := [_existing(argument, each) for each in given]:
        return paths
    raise OptionError(f"{argument} is empty. Give the files, or the folder that holds them.")


def _existing(argument: str, given: object) -> Path:
    text = os.fspath(given) if isinstance(given, os.PathLike) else given
    if not isinstance(text, str):
        raise OptionError(
            f"{argument} takes a path, as text or a pathlib.Path; got a {type(given).__name__}. "
            "Give the place where the download is saved."
        )
    path = os.path.expanduser(text)
    if not os.path.exists(path):
        raise DataError(
            f"There is no file or folder at {path[:300]!r}. Check the path in {argument}."
        )
    return Path(path)


def read_bytes(path: Path) -> bytes:
    """Return a file's content."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: OSError) -> DataError:
    return DataError(
        f"{path} cannot be opened ({error.strerror}). Close it in other programs, and check "
        "that you may read it."
    )


def find_tables(paths: Iterable[Path], others: Collection[Path]) -> Iterator[File]:
    """Yield what may be tables among `paths`, at any depth, except the files in `others`."""
    seen = {path.resolve() for path in others}
    for path in paths:
        yield from _visit(path, path.name, seen, named=True)


def _visit(path: Path, name: str, seen: set[Path], named: bool) -> Iterator[File]:
    if any(map(_is_litter, path.parts[-2:])):
        return
    # A link may lead nowhere, or back to a folder above it.
    if not os.path.exists(path) or path.resolve() in seen:
        return
    seen.add(path.resolve())
    if path.is_dir():
        try:
            members = sorted(path.iterdir())
        except OSError as error:
            raise _unreadable(path, error) from None
        for member in members:
            # Hidden folders hold what was deleted, and editors' stale copies.
            if not (member.name.startswith(".") and member.is_dir()):
                inner = member.name if named else f"{name}/{member.name}"
                yield from _visit(member, inner, seen, named=False)
    elif path.suffix.lower() == ".zip":
        yield from _unzip(name, read_bytes(path), depth=1)
    elif named or (path.suffix.lower() in _TEXT | _WORKBOOKS and path.is_file()):
        yield File(name, read_bytes(path), named)


def _is_litter(name: str) -> bool:
    """Whether macOS, Windows or an office program left this beside the user's files."""
    litter = {"__macosx", ".ds_store", "thumbs.db", "desktop.ini"}
    return name.lower() in litter or name.startswith(("._", "~$", ".~lock."))


def _unzip(name: str, content: bytes, depth: int) -> Iterator[File]:
    if depth > _MOST_NESTED_ZIPS:
        raise DataError(f"{name} lies too deep in other zip files. Unzip it, and give the folder.")
    for member in _members(name, content):
        if member.name.lower().endswith(".zip"):
            yield from _unzip(member.name, member.content, depth + 1)
        else:
            yield member


def _members(name: str, content: bytes) -> Iterator[File]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for info in archive.infolist():
                path = PurePosixPath(info.filename.replace("\\", "/"))
                wanted = path.suffix.lower() in {".zip", *_TEXT, *_WORKBOOKS}
                if wanted and not info.is_dir() and not any(map(_is_litter, path.parts)):
                    # The bytes, their text and its lines are held at once.
                    require_memory(info.file_size / 2, f"Reading {path}", "Download fewer series.")
                    yield File(f"{name}/{path}", archive.read(info))
    except (DataError, OptionError):
        raise
    # Each kind of compression has errors of its own.
    except Exception as error:
        raise DataError(
            f"{name} is not a whole zip file, or is locked ({error}). Download it again, or "
            "unzip it and give the folder."
        ) from None
