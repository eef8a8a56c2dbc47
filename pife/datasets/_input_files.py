"""Check the paths that a user gives, and find the data files inside folders and zip files."""

import io
import os
import zipfile
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import pandas as pd

from pife._memory import require_memory
from pife.exceptions import DataError, OptionError

_TEXT_SUFFIXES = {".csv", ".txt", ".tsv"}
_WORKBOOK_SUFFIXES = {".xls", ".xlsx"}
_MOST_NESTED_ZIPS = 5


@dataclass(frozen=True)
class InputFile:
    """The bytes of a file, with the name by which messages refer to it.

    `is_explicit` is true if the user gave this file's own path, and false if it was found inside
    a folder or a zip file, where unrelated files are to be expected.
    """

    name: str
    content: bytes
    is_explicit: bool = False


def existing_file(argument: str, given: object) -> Path:
    """Return `given` as the path of an existing file. Errors name the user's `argument`."""
    path = _existing_path(argument, given)
    if path.is_dir():
        raise DataError(f"{argument} needs a file, and {path} is a folder. Name the file in it.")
    return path


def existing_paths(argument: str, given: object) -> list[Path]:
    """Return `given`, which is one path or several, as a list of existing files or folders."""
    is_single = isinstance(given, str | bytes | os.PathLike | io.IOBase | pd.DataFrame)
    if is_single or not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        return [_existing_path(argument, given)]
    if paths := [_existing_path(argument, each) for each in given]:
        return paths
    raise OptionError(f"{argument} is empty. Give the files, or the folder that holds them.")


def _existing_path(argument: str, given: object) -> Path:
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
        raise _unreadable_error(path, error) from None


def _unreadable_error(path: Path, error: OSError) -> DataError:
    return DataError(
        f"{path} cannot be opened ({error.strerror}). Close it in other programs, and check "
        "that you may read it."
    )


def find_tables(paths: Iterable[Path], exclude: Collection[Path]) -> Iterator[InputFile]:
    """Yield the files that may hold a table, searching folders and zip files at any depth.

    A file whose own path is given is yielded whatever its suffix. Those in `exclude` are skipped.
    """
    seen = {path.resolve() for path in exclude}
    for path in paths:
        yield from _walk(path, path.name, seen, is_explicit=True)


def _walk(path: Path, name: str, seen: set[Path], is_explicit: bool) -> Iterator[InputFile]:
    """Yield the candidate files at or below `path`, and add each path visited to `seen`."""
    if any(map(_is_system_file, path.parts[-2:])):
        return
    # A symbolic link may lead nowhere, or back to a folder above it.
    if not os.path.exists(path) or path.resolve() in seen:
        return
    seen.add(path.resolve())
    if path.is_dir():
        try:
            members = sorted(path.iterdir())
        except OSError as error:
            raise _unreadable_error(path, error) from None
        for member in members:
            # Hidden folders hold deleted files and editors' outdated copies.
            if not (member.name.startswith(".") and member.is_dir()):
                member_name = member.name if is_explicit else f"{name}/{member.name}"
                yield from _walk(member, member_name, seen, is_explicit=False)
    elif path.suffix.lower() == ".zip":
        yield from _unzip(name, read_bytes(path), depth=1)
    elif is_explicit or (
        path.suffix.lower() in _TEXT_SUFFIXES | _WORKBOOK_SUFFIXES and path.is_file()
    ):
        yield InputFile(name, read_bytes(path), is_explicit)


def _is_system_file(name: str) -> bool:
    """Whether this is a file or folder that macOS, Windows or an office program creates."""
    system_names = {"__macosx", ".ds_store", "thumbs.db", "desktop.ini"}
    return name.lower() in system_names or name.startswith(("._", "~$", ".~lock."))


def _unzip(name: str, content: bytes, depth: int) -> Iterator[InputFile]:
    """Yield the candidate files in a zip file, and in any zip files nested in it."""
    if depth > _MOST_NESTED_ZIPS:
        raise DataError(f"{name} lies too deep in other zip files. Unzip it, and give the folder.")
    for member in _zip_members(name, content):
        if member.name.lower().endswith(".zip"):
            yield from _unzip(member.name, member.content, depth + 1)
        else:
            yield member


def _zip_members(name: str, content: bytes) -> Iterator[InputFile]:
    """Yield the text files, workbooks and zip files that one zip file holds."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for info in archive.infolist():
                path = PurePosixPath(info.filename.replace("\\", "/"))
                is_wanted = path.suffix.lower() in {".zip", *_TEXT_SUFFIXES, *_WORKBOOK_SUFFIXES}
                if is_wanted and not info.is_dir() and not any(map(_is_system_file, path.parts)):
                    # The bytes, the decoded text and its lines are in memory together: about
                    # four bytes, or half a float, for each byte of the file.
                    require_memory(info.file_size / 2, f"Reading {path}", "Download fewer series.")
                    yield InputFile(f"{name}/{path}", archive.read(info))
    except (DataError, OptionError):
        raise
    # Each compression method raises its own exception classes.
    except Exception as error:
        raise DataError(
            f"{name} is not a whole zip file, or is locked ({error}). Download it again, or "
            "unzip it and give the folder."
        ) from None
