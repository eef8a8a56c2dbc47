"""Download the growth application's files once, and check their hashes at every use."""

import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pife._messages import import_extra
from pife.datasets._growth_sources import FILES
from pife.exceptions import DataError

_FOLDER_VARIABLE = "PIFE_DATA_DIR"
# The seconds to wait before each retry of a failed download.
_WAITS = (1, 3, 9)
# HTTP status codes. Every code from 500 up is a server error.
_TIMED_OUT, _TOO_MANY_REQUESTS, _SERVER_ERROR = 408, 429, 500


def fetch(names: Iterable[str]) -> dict[str, Path]:
    """Return the local path of each named file, downloading those that are absent.

    Nothing is written if all the files are present, so the folder may be read-only.
    """
    pooch = import_extra("pooch", "growth", "The growth data")
    folder = Path(os.environ.get(_FOLDER_VARIABLE) or pooch.os_cache("pife")).expanduser()
    paths = {name: folder / name for name in names}
    for name, path in paths.items():
        sha256, _ = FILES[name]
        if path.exists():
            if pooch.file_hash(path) != sha256:
                raise DataError(
                    f"{path} is not the file that pife expects: its SHA-256 differs. Delete it "
                    "to fetch it anew. For other vintages, use pife.datasets.growth_from_files."
                )
            continue
        try:
            _download_with_retries(pooch, name, folder)
        except (OSError, ValueError) as error:
            absent = "\n".join(f"  {n} from {FILES[n][1]}" for n in paths if not paths[n].exists())
            raise DataError(
                f"Could not fetch {name} ({type(error).__name__}: {error}).\nPut these files in "
                f"{folder}, or set {_FOLDER_VARIABLE} to a folder that holds them all:\n{absent}"
            ) from error
    return paths


def _download_with_retries(pooch: Any, name: str, folder: Path) -> None:
    sha256, url = FILES[name]
    for wait in [*_WAITS, None]:
        try:
            pooch.retrieve(url, f"sha256:{sha256}", name, folder)
        except (OSError, ValueError) as error:
            if wait is None or not _is_transient(error):
                raise
            time.sleep(wait)
        else:
            return


def _is_transient(error: Exception) -> bool:
    """Whether a retry may succeed: after a broken transfer or a busy server, not a full disk."""
    if isinstance(error, ValueError):
        return True  # The hash differs, as it does when a transfer is cut short.
    if not hasattr(error, "response"):
        return False  # The error is local, as only network errors have this attribute.
    status = getattr(error.response, "status_code", None)
    return status is None or status >= _SERVER_ERROR or status in {_TIMED_OUT, _TOO_MANY_REQUESTS}
