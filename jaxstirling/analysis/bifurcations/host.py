"""Call JAX functions from the searches, which are plain Python."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import TypeVar

import jax

from ...runtime.threads import GLANCE, Job, interruptible

Result = TypeVar("Result")


def computed(function: Callable[..., Result], *arguments: object) -> Result:
    """A function's result in NumPy arrays. It is compiled, and Ctrl-C ends the wait."""
    return jax.device_get(interruptible(jax.jit(function))(*arguments))


@contextlib.contextmanager
def meanwhile(call: Callable[[], Result]) -> Iterator[Future[Result]]:
    """Make a call on another thread, so that two compilations overlap. The block waits for it."""
    task = Job(call)
    try:
        task.start()
        yield task.future
        while not wait([task.future], GLANCE).done:
            pass
    finally:
        task.abandoned = True
