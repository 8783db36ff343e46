"""Run compiled code on other threads, so that Ctrl-C always reaches the main one.

Nothing can stop XLA while it compiles or computes, and a thread's later computations queue behind
its earlier ones. So each gets a fresh thread, which an interrupt abandons. It is a daemon, since
Python would otherwise wait for it at exit.
"""

import atexit
import contextlib
import contextvars
import functools
import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Generic, NoReturn, ParamSpec, TypeVar

import jax
from jax.extend.core import take_current_trace
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

INTERRUPTED = 130  # the exit status by which shells report Ctrl-C: 128 + SIGINT
# Seconds between two looks at anything slow. Windows delivers Ctrl-C only between waits.
GLANCE = 0.05
# A computation is looked at this many times as its age grows by a factor e. Noticing its end late
# then costs 1% of its time on average, and so does the looking.
_LOOKS = 50
# JAX's settings that a `with` block changes for its own thread only.
_SETTINGS = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.debug_nans,
    jax.debug_infs,
    jax.log_compiles,
)

_libraries = functools.cache(ThreadpoolController)  # finding them takes milliseconds


class Job(threading.Thread, Generic[Result]):
    """A call on a thread of its own, under the JAX settings of the thread that makes it.

    Attributes:
        future: Its result.
        abandoned: Set this once nobody wants the result. The task then starts nothing new.
        only_waiting: Whether it is doing no more than waiting for a device.
    """

    def __init__(self, call: Callable[[], Result]) -> None:
        super().__init__(name="jaxstirling", daemon=True)
        self.future: Future[Result] = Future()
        self.abandoned = self.only_waiting = False
        self._call, self._context_variables = call, contextvars.copy_context()
        self._settings = [(setting, setting.value) for setting in _SETTINGS]
        _guard_exit()

    def run(self) -> None:
        try:
            with contextlib.ExitStack() as stack:
                for setting, value in self._settings:
                    if setting.value != value:
                        stack.enter_context(setting(value))
                self.future.set_result(self._context_variables.run(self._call))
        except BaseException as error:
            self.future.set_exception(error)


def interruptible(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let Ctrl-C end the wait for a function that compiles or computes with JAX.

    It returns once its arrays are ready. Under a JAX transformation nothing changes.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        thread = threading.current_thread()
        wanted = thread is threading.main_thread() or isinstance(thread, Job)
        if not wanted or is_transforming() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return function(*arguments, **keywords)
        if isinstance(thread, Job):
            if thread.abandoned:
                raise KeyboardInterrupt
            return _when_ready(function(*arguments, **keywords), thread)
        task = Job(lambda: call(*arguments, **keywords))
        try:
            task.start()
            while not wait([task.future], GLANCE).done:
                pass
        finally:
            task.abandoned = True
        return task.future.result()

    return call


def single_threaded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep NumPy's and SciPy's linear algebra on one thread during a call.

    Between operations on small matrices the library's other threads spin, which on a busy machine
    makes the whole ten times slower.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with _libraries().limit(limits=1, user_api="blas"):
            return function(*arguments, **keywords)

    return call


def on_fresh_thread(call: Callable[[], Result]) -> Result:
    """Make a call outside any trace or mesh that is in force."""
    task = Job(call)
    task.start()
    return task.future.result()


def is_transforming() -> bool:
    """Whether a JAX transformation is under way. Its tracers may hide in a closure."""
    with take_current_trace() as current, jax.core.eval_context(), take_current_trace() as plain:
        return current is not plain


def _when_ready(result: Result, task: Job[object]) -> Result:
    """Wait in Python. A thread inside JAX's own wait aborts the process when Python exits.

    An abandoned task waits too: freeing the arrays at exit would block until they are ready.
    """
    began, task.only_waiting = time.monotonic(), True
    for leaf in jax.tree.leaves(result):
        while isinstance(leaf, jax.Array) and not leaf.is_ready():  # type: ignore[attr-defined]
            time.sleep(min((time.monotonic() - began) / _LOOKS, GLANCE))
    task.only_waiting = False
    return result


def exit_now(status: int) -> NoReturn:
    """End the process without waiting for any thread."""
    with contextlib.suppress(OSError, ValueError):
        logging.shutdown()
        sys.stdout.flush()
        sys.stderr.flush()
    os._exit(status)


@functools.cache
def _guard_exit() -> None:
    atexit.register(_before_exit)


def _before_exit() -> None:
    """Python before 3.13 aborts if a thread comes back from the compiler while it shuts down."""

    def compiling() -> bool:
        return any(isinstance(t, Job) and not t.only_waiting for t in threading.enumerate())

    if compiling() and isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        exit_now(INTERRUPTED)
    # The exit status that the program chose is unknown here, so only a normal exit can keep it.
    try:
        while compiling():
            time.sleep(GLANCE)
    except KeyboardInterrupt:
        exit_now(INTERRUPTED)
