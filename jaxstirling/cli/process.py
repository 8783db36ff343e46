"""Shorten the start and the end of a process that runs a single command."""

import contextlib
import gc
import sys
from collections.abc import Iterator
from importlib.machinery import PathFinder
from typing import Any


class _WithoutDask(PathFinder):
    """Finds modules as usual, except that Dask seems not to be installed."""

    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> Any:
        return None if fullname == "dask" else super().find_spec(fullname, path, target)


@contextlib.contextmanager
def short_lived(uses_dask: bool) -> Iterator[None]:
    """Tune the interpreter for good. Only the owner of the process may do that."""
    if not uses_dask:
        # Wherever xarray finds Dask it imports it, which takes longer than a small sweep.
        sys.meta_path[:] = [_WithoutDask if each is PathFinder else each for each in sys.meta_path]
    # The imported modules stay, so the collector need not look through them, not even at exit.
    gc.freeze()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.freeze()
