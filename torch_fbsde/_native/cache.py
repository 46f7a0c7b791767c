"""Object code on disk. Whatever goes wrong here only means that it is compiled again."""

from __future__ import annotations

import contextlib
import os
import zlib
from pathlib import Path

from platformdirs import user_cache_dir

from torch_fbsde._core.files import write_atomically

MAX_FILES = 2000  # of a few kB each
_SUFFIX = ".object"


def _file(key: str) -> Path:
    """Raises OSError if the folder is in the user's home, and there is none."""
    chosen = os.environ.get("TORCH_FBSDE_CACHE")
    if chosen:
        folder = os.path.expanduser(chosen)
    else:
        try:
            folder = user_cache_dir("torch_fbsde", appauthor=False)
        except RuntimeError as error:
            raise FileNotFoundError(error) from error
    if folder.startswith("~"):  # It would name a folder in the working directory.
        raise FileNotFoundError(f"There is no home for {folder}.")
    return Path(folder, key + _SUFFIX)


def fetch(key: str) -> bytes | None:
    """Loading damaged code would crash, so files are in zlib's format, which has a checksum."""
    try:
        code = zlib.decompress(_file(key).read_bytes())
    except (OSError, zlib.error):
        return None
    with contextlib.suppress(OSError):
        os.utime(_file(key))
    return code


def keep(key: str, code: bytes) -> None:
    """Store it. If the cache is then full, drop the quarter that was used least lately."""
    with contextlib.suppress(OSError):
        file = _file(key)
        write_atomically(file, zlib.compress(code), durable=False)
        names = [name for name in os.listdir(file.parent) if name.endswith(_SUFFIX)]
        if len(names) > MAX_FILES:
            files = sorted(map(file.with_name, names), key=os.path.getmtime)
            for old in files[: -MAX_FILES * 3 // 4]:
                old.unlink(missing_ok=True)
