"""Keep compiled code on disk, for the next process.

The cache may only ever cost time: whatever is wrong with the folder or an entry, the code is
compiled afresh. Its entries get run, so a folder that others can write to is not used.
"""

import contextlib
import contextvars
import functools
import hashlib
import os
import platform
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib

from .._atomic import replacing
from .._version import version_of

# Megabytes, unless JAXSTIRLING_CACHE_MB says otherwise. That is some hundreds of programs.
_USUAL_LIMIT = 500
# The endings of this package's entries, and of those that JAX writes for the commands.
_OURS, _OF_JAX = ".kernel", "-cache"
# JAX's settings with these in their names say where code goes, and not what it is.
_INCIDENTAL = ("cache", "log", "dump", "default_device")

_allowed = contextvars.ContextVar("allowed", default=True)


@contextlib.contextmanager
def turned_off() -> Iterator[None]:
    token = _allowed.set(False)
    try:
        yield
    finally:
        _allowed.reset(token)


def folder() -> Path | None:
    """The cache's folder, or `None` if it is turned off. Raises `OSError` if it cannot be used."""
    chosen = os.environ.get("JAXSTIRLING_CACHE")
    if chosen == "off" or not _allowed.get():
        return None
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if not chosen and home.startswith("~"):
        raise FileNotFoundError("there is no home folder")
    path = Path(chosen or Path(home, "jaxstirling"))
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"other users can write to {path}")
    return path


def entry(*description: object) -> Path | None:
    """Where the program with this description belongs, under the present settings."""
    try:
        home = folder()
    except OSError:
        return None
    if home is None:
        return None
    settings = [
        (name, value)
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _INCIDENTAL)
    ]
    everything = description, settings, os.environ.get("XLA_FLAGS"), machine(), _IMPORTED_SOURCE
    return home / (hashlib.sha256(repr(everything).encode()).hexdigest() + _OURS)


def read(path: Path) -> bytes:
    content = zlib.decompress(path.read_bytes())  # which also checks its sum
    with contextlib.suppress(OSError):
        path.touch()
    return content


def write(path: Path, content: bytes) -> None:
    # If the package has been edited since it was imported, there is no telling what was traced.
    if _source() == _IMPORTED_SOURCE:
        with replacing(path) as scratch:
            scratch.write_bytes(zlib.compress(content, 1))
        trim(path.parent)


def trim(home: Path) -> None:
    """Delete the entries that were used longest ago, until the rest are within the limit."""
    entries = []
    for path in (*home.glob(f"*{_OURS}"), *home.glob(f"jax-*/*{_OF_JAX}")):
        with contextlib.suppress(OSError):  # another process may be trimming too
            entries.append((path.stat(), path))
    room = 1e6 * _limit()
    for status, path in sorted(entries, key=lambda found: -found[0].st_mtime):
        if (room := room - status.st_size) < 0:
            path.unlink(missing_ok=True)


def _limit() -> float:
    text = os.environ.get("JAXSTIRLING_CACHE_MB", _USUAL_LIMIT)
    try:
        return float(text)
    except ValueError:
        message = f"JAXSTIRLING_CACHE_MB must be a number, got {text!r}; using {_USUAL_LIMIT}"
        warnings.warn(message, stacklevel=1)
        return _USUAL_LIMIT


@functools.cache
def machine() -> str:
    """A digest of the processor and the libraries. Home folders are often shared among machines."""
    features = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = jax.__version__, jaxlib.__version__, *map(version_of, ("diffrax", "equinox"))
    described = platform.machine(), features, platform.python_version(), versions
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _source() -> str:
    """A digest of the code that programs are traced from, so that no edit meets an old one."""
    package = Path(__file__).parents[1]
    parts = "runtime", "model", "solve"
    files = sorted(file for part in parts for file in (package / part).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


_IMPORTED_SOURCE = _source()
