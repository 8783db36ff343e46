"""A folder of finished chunks, from which an interrupted sweep goes on.

The folder holds the sweep's settings, a file for each chunk, and a lock that keeps other runs out.
"""

import contextlib
import errno
import hashlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np

from .._atomic import SUFFIX, replacing
from .._checks import InputError, checked_path
from .output.columns import Columns

FORMAT_VERSION = 1
_MANIFEST, _LOCK, _LEASE_FILE = "checkpoint.json", "lock", "lock.lease"
# Seconds for which a lease must go unrenewed before its holder counts as dead. The holder renews
# it three times as often, and a requeued job waits this long. Should a run be wrongly displaced,
# two compute the same chunks, and no result suffers.
LEASE = 10.0
# What Lustre without its flock option, NFS without its lock daemon and some FUSE mounts answer.
_CANNOT_LOCK = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP}
_LONGEST_SHOWN = 90  # characters of a setting in a message; enough for an axis with its digest
# What NumPy and zipfile raise, depending on where a file is damaged.
_TORN = (OSError, ValueError, KeyError, EOFError, TypeError, RuntimeError, zipfile.BadZipFile)


class Checkpoint(NamedTuple):
    folder: Path
    chunks: int  # a resumed sweep keeps the number of chunks of its first run
    digest: str  # of the settings; each chunk's file repeats it

    def _path(self, number: int) -> Path:
        return self.folder / f"chunk-{number:06d}.npz"

    def store(self, number: int, columns: Columns) -> None:
        with replacing(self._path(number)) as scratch, open(scratch, "wb") as file:
            np.savez(file, _identity=f"{self.digest} {number}", _names=list(columns), **columns)

    def fetch(self, number: int) -> Columns | None:
        """A stored chunk; `None` if it is missing, torn or from another sweep."""
        try:
            with open(self._path(number), "rb") as file, np.load(file) as stored:
                if stored.zip.testzip() or stored["_identity"] != f"{self.digest} {number}":
                    return None
                return {str(name): stored[name] for name in stored["_names"]}
        except _TORN:
            return None


@contextlib.contextmanager
def open_checkpoint(
    path: str | os.PathLike[str], settings: Mapping[str, object], chunks: int
) -> Iterator[Checkpoint]:
    """Lock a folder, and begin a checkpoint in it or resume one that has the same settings."""
    folder, settings = checked_path("checkpoint", path), json.loads(json.dumps(settings))
    with locked(folder):
        if (folder / _MANIFEST).exists():
            chunks = _resume(folder, settings)
        else:
            manifest = {"format_version": FORMAT_VERSION, "chunks": chunks, "settings": settings}
            with replacing(folder / _MANIFEST) as scratch:
                scratch.write_text(json.dumps(manifest, indent=1))
        for leftover in folder.glob(f".*{SUFFIX}"):
            leftover.unlink()
        identity = json.dumps([settings, chunks], sort_keys=True)
        yield Checkpoint(folder, chunks, hashlib.sha256(identity.encode()).hexdigest())


def locked(folder: Path) -> contextlib.AbstractContextManager[object]:
    """Make the folder if need be, and hold it. A run that is killed does not keep the next out."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        names = {path.name for path in folder.iterdir() if not path.name.endswith(SUFFIX)}
        if _MANIFEST not in names and names - {_LOCK, _LEASE_FILE}:
            raise InputError(f"{folder} holds other files and is no checkpoint; name a new folder")
        try:
            return filelock.FileLock(folder / _LOCK, fallback_to_soft=False).acquire(timeout=0)
        except OSError as error:
            if error.errno not in _CANNOT_LOCK:
                raise
        # A plain marker file would outlive a job that is killed and requeued on another node.
        lease = filelock.SoftFileLease(folder / _LEASE_FILE, lease_duration=LEASE)
        return lease.acquire(timeout=1.5 * LEASE)
    except filelock.Timeout:
        problem = "is in use by another run; wait for it or end it, or name a new folder"
    except OSError as error:
        problem = f"must be a writable folder: {error.strerror}"
    raise InputError(f"checkpoint {folder} {problem}")


def _resume(folder: Path, settings: Mapping[str, object]) -> int:
    """Check that the folder was begun with these settings, and return its number of chunks."""
    try:
        manifest = json.loads((folder / _MANIFEST).read_text())
        version = int(manifest["format_version"])
        if version <= FORMAT_VERSION:
            stored, chunks = dict(manifest["settings"]), int(manifest["chunks"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"checkpoint {folder} has a damaged {_MANIFEST}; name a new folder"
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(f"checkpoint {folder} has the newer format {version}; upgrade jaxstirling")
    differences = [
        f"{name} was {stored.get(name)!s:.{_LONGEST_SHOWN}} and is now "
        f"{settings.get(name)!s:.{_LONGEST_SHOWN}}"
        for name in {**stored, **settings}
        if stored.get(name) != settings.get(name)
    ]
    if differences:
        raise InputError(
            f"checkpoint {folder} belongs to a sweep with other settings: "
            f"{'; '.join(differences)}. Repeat those settings, or name a new folder."
        )
    return chunks
