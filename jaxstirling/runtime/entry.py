"""What every public function that computes has in common."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from . import devices
from .progress import checked_progress, waiting

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_computed_in: set[int] = set()  # the first process that has; a forked child inherits this


def entry_point(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Choose where a function runs, and show signs of life meanwhile.

    A `progress` keyword that is given to the function says whether to show them.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        _refuse_forked_process()
        progress = checked_progress(keywords.get("progress"))
        placed = devices.placed(devices.committed_to((arguments, keywords)) or None)
        # With a Dask client the workers compute, and this machine need not have any device.
        here = contextlib.nullcontext() if keywords.get("client") else placed
        with here, waiting(function.__name__, progress):
            return function(*arguments, **keywords)

    return call


def _refuse_forked_process() -> None:
    if not _computed_in:
        _computed_in.add(os.getpid())
    if os.getpid() not in _computed_in:
        raise RuntimeError(
            "this process was forked from one that has used JAX, and would wait for ever for "
            "threads that it does not have. Start workers with "
            'multiprocessing.get_context("spawn"), or use `sweep`, which takes all cores.'
        )
