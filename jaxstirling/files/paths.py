"""Check early that an output can be written, so that no computing is wasted."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .._checks import InputError, checked_path

DATA_SUFFIXES = (".nc", ".csv")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def output_folder(path: str | os.PathLike[str]) -> Path:
    """The folder, which is made if it does not exist."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to the folder {path}: {error.strerror}") from None
    return Path(path)


def writable(path: str | os.PathLike[str], suffixes: Sequence[str]) -> Path:
    """The path, if its extension is known and a file can be made there."""
    path = checked_path("path", path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        if not path.resolve().parent.is_dir():
            raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
        with tempfile.TemporaryFile(dir=path.resolve().parent):
            return path
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
