"""Write files so that a crash or a full disk never leaves half of one."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
from pathlib import Path


def is_url(path: str | os.PathLike[str]) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.:-]+://", os.fspath(path)))


def local_path(name: str, path: str | os.PathLike[str]) -> Path:
    """`path`, unless it is a URL, which `Path` would take for a folder named like its scheme."""
    if is_url(path):
        raise ValueError(f"{name} is the URL {path}. Pass a local path, and copy the files there.")
    return Path(path)


def write_atomically(path: str | os.PathLike[str], content: bytes, durable: bool = True) -> None:
    """Replace `path` with `content`, or raise OSError and leave it as it was.

    As with `open`, a symbolic link is followed, and a file keeps its permissions. A `durable`
    file has reached the disk before it replaces the old one.
    """
    path = local_path("path", path)
    real = Path(os.path.realpath(path))
    partial = real.with_name(f".{os.urandom(8).hex()}.partial")
    try:
        if path.exists() and not path.is_file():  # A device or a pipe must not be replaced.
            path.write_bytes(content)
            return
        real.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # There is no earlier file, or no permissions here.
            shutil.copymode(real, partial)
        os.replace(partial, real)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write {path}: {error.strerror}. Earlier files are unharmed. "
            "Free some space, or choose a folder that you can write to.",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
