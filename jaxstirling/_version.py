"""The versions of this package and of its libraries."""

import functools
import importlib.metadata

__version__ = "0.1.0"


@functools.cache
def version_of(library: str) -> str:
    """An installed library's version, found without importing it."""
    return importlib.metadata.version(library)
