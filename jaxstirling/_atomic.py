"""Write a file so that it appears whole or not at all."""

import contextlib
import itertools
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

SUFFIX = ".part"


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], *, keep: bool = False) -> Iterator[Path]:
    """Yield a scratch path, and move it to `path` if the block succeeds.

    The move can fail, as on Windows while a spreadsheet holds the old file open. With `keep`, the
    finished file then stays under another name, which the error gives.
    """
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}{SUFFIX}")
    kept = None
    try:
        yield scratch
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        try:
            if target.is_file():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
        except OSError:
            kept = _set_aside(scratch, target) if keep else None
            raise
    except OSError as error:
        problem = f"cannot write {path}: {error.strerror or error}"
        if kept:
            problem += f". Is it open in another program? The new file is kept as {kept}"
        raise OSError(error.errno, problem) from error
    finally:
        if kept != scratch:
            scratch.unlink(missing_ok=True)


def _set_aside(scratch: Path, target: Path) -> Path:
    """Give a finished file a free name such as map-1.csv. If even that fails, it keeps its own."""
    names = (target.with_stem(f"{target.stem}-{number}") for number in itertools.count(1))
    try:
        return scratch.rename(next(name for name in names if not os.path.lexists(name)))
    except OSError:
        return scratch
