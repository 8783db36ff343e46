"""Signs of life during a long wait: what is going on, and how far it has come.

A public function opens a `waiting` block. Once that has lasted two seconds, one line on standard
error says whether JAX is compiling, and shows any share of the work that has been reported as done.
A command opens one block around all that it does, so that drawing and writing are not silent.
"""

import contextlib
import contextvars
import dataclasses
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from tqdm import tqdm

from .._checks import InputError
from .threads import interruptible

Run = TypeVar("Run")

_PATIENCE = 2.0  # seconds after which a wait counts as long
# The line is redrawn at this interval in seconds, and a slice of work aims to last as long.
# Either costs about a millisecond, so the overhead is small, and a person sees no pause.
_MOMENT = 0.25
_MOST_GROWTH = 8  # limits the ratio of two slices, because a short one is timed badly
_COMPILING = "/jax/core/compile/"  # begins the names of JAX's events of tracing and compiling
_WITHOUT_BAR, _WITH_BAR = "{desc} {elapsed}", "{desc} {percentage:3.0f}%|{bar}| {elapsed}"


@dataclasses.dataclass
class _Line:
    """What the line says. Other threads change it, and one draws it."""

    name: str
    shown: bool
    is_command: bool = False
    step: "_Line | None" = None  # the line of the function that a command is now calling
    doing: str = ""
    share: float | None = None
    compilations: int = 0  # counts those that are under way

    def draw(self, bar: tqdm) -> None:
        step, share, activities = self.step, self.share, [self.doing]
        if step is not None:
            # A function may still compile after its last report, and 100% would then mislead.
            share = None if step.share == 1 else step.share
            activities.append(step.doing)
        if self.compilations > 0:
            activities.append("compiling")
        bar.bar_format = _WITHOUT_BAR if share is None else _WITH_BAR
        bar.desc = f"{self.name}: {', '.join(filter(None, activities)) or 'computing'}"
        bar.update((share or 0) - bar.n)


_line: contextvars.ContextVar[_Line | None] = contextvars.ContextVar("line", default=None)


def checked_progress(progress: object) -> bool | None:
    if progress is not None and not isinstance(progress, bool):
        raise InputError(f"progress must be True, False or None, got {progress!r}")
    return progress


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log."""
    is_terminal = getattr(sys.stderr, "isatty", lambda: False)
    return type(sys.stderr).__module__.startswith("ipykernel") or is_terminal()


@contextlib.contextmanager
def waiting(name: str, progress: bool | None = None, *, is_command: bool = False) -> Iterator[None]:
    """Show signs of life during a block. Within another such block, that one speaks for both.

    Args:
        name: Of the work.
        progress: `True` shows the line at once and anywhere, and `False` never. By default it
            appears on a terminal or in a notebook, once the wait has proved long.
        is_command: The block is a whole command. Its line appears at once, because the user has
            already waited for the imports, and it shows what the blocks directly inside report.
    """
    outer = _line.get()
    inherited = outer is not None and (outer.shown or not progress)
    drawn = not inherited and (_is_watched() if progress is None else progress)
    line = _Line(name, drawn or inherited, is_command)
    with contextlib.ExitStack() as stack:
        stack.callback(_line.reset, _line.set(line))
        if drawn:
            delay = 0 if progress or is_command else _PATIENCE
            stack.enter_context(_drawn(line, delay, leave=bool(progress)))
        if outer is not None and outer.is_command:
            outer.step = line
            stack.callback(setattr, outer, "step", None)
        yield


@contextlib.contextmanager
def _drawn(line: _Line, delay: float, leave: bool) -> Iterator[None]:
    """Keep a line up to date from `delay` seconds on. It is wiped at the end, unless `leave`."""

    def count(change: int) -> Callable[..., None]:
        def listen(event: str, *_: object, **__: object) -> None:
            line.compilations += change * event.startswith(_COMPILING)

        return listen

    def keep_drawing() -> None:
        while not ended.wait(_MOMENT):
            line.draw(bar)

    began, finished, ended = count(1), count(-1), threading.Event()
    bar = tqdm(
        desc=line.name,
        total=1,
        bar_format=_WITHOUT_BAR,
        delay=delay,
        leave=leave,
        miniters=0,
        mininterval=0,
    )
    painter = threading.Thread(target=keep_drawing, name="jaxstirling progress", daemon=True)
    jax.monitoring.register_scalar_listener(began)
    jax.monitoring.register_event_duration_secs_listener(finished)
    painter.start()
    try:
        yield
        line.doing, line.compilations = "done", 0
    finally:
        ended.set()
        painter.join()
        jax.monitoring.unregister_scalar_listener(began)
        jax.monitoring.unregister_event_duration_listener(finished)
        line.draw(bar)
        bar.close()


def report(share: float | None = None, doing: str = "") -> None:
    """Say how much of the innermost `waiting` block is done, from 0 to 1, and what it is doing."""
    if (line := _line.get()) is not None:
        line.share, line.doing = share, doing


def in_slices(
    advance: Callable[[Run, int], Run], run: Run, share_done: Callable[[Run], float], least: int
) -> Run:
    """Call `advance(run, amount)` until `share_done` is 1. After Ctrl-C, no more is started.

    Args:
        advance: Does up to so much work. How the work is divided must not change the result.
        run: The state of the computation.
        share_done: From 0 to 1.
        least: The amount of work in the first slice.
    """
    advance, amount, done = interruptible(advance), least, 0.0
    while done < 1:
        began = time.perf_counter()
        run = advance(run, amount)
        growth = min(_MOMENT / (time.perf_counter() - began), _MOST_GROWTH)
        amount, done = max(int(amount * growth), least), share_done(run)
        report(done)
    return run
