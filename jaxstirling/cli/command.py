"""What every command shares: its progress line, errors, warnings, device and compilation cache.

A command's function computes, writes its files and returns a `Summary`, which is printed here.
"""

import contextlib
import io
import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import click
import jax
from tqdm import tqdm

from .._checks import InputError
from ..runtime import devices, disk_cache
from ..runtime.progress import waiting
from ..runtime.threads import INTERRUPTED
from .shared_options import PER_ENGINE, axis_option, json_option, stacked
from .summary import Summary

# A program is stored if it took this many seconds to compile. Loading it takes a fraction of that.
_LEAST_TO_STORE = 0.1
_NUMBERED = re.compile(rf"--({'|'.join(PER_ENGINE)})\d+(=|$)")


class _Refusal(click.ClickException):
    exit_code = 2


class Command(click.Command):
    """Reports trouble in one line, and takes any engine's own option, such as --load7."""

    def prepare(self, ctx: click.Context, stack: contextlib.ExitStack) -> None:
        """Act on the options that the command's function does not take."""
        if "no_cache" in ctx.params:
            _cache_folder(ctx, stack)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        known = {flag for parameter in self.params for flag in parameter.opts}
        if "--load1" in known:
            given = {word.partition("=")[0] for word in args if _NUMBERED.match(word)}
            for flag in sorted(given - known):
                axis_option(flag.removeprefix("--"), hidden=True)(self)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> None:
        as_json = ctx.params.pop("as_json")
        progress = False if ctx.params.pop("quiet", False) else None
        try:
            with _brief_warnings(), _log_of_tables() as log, contextlib.ExitStack() as stack:
                stack.enter_context(waiting(str(self.name), progress, is_command=True))
                self.prepare(ctx, stack)
                summary: Summary = super().invoke(ctx)
            if read := log.getvalue().splitlines():
                summary.entries["read"] = read
                summary.lines[:0] = read
            click.echo(summary.as_json() if as_json else "\n".join(summary.lines))
        except InputError as error:
            raise _Refusal(str(error)) from None
        except BrokenPipeError:
            raise
        except (OSError, MemoryError) as error:
            reason = error.strerror if isinstance(error, OSError) else None
            problem = reason or str(error) or "out of memory"
            raise click.ClickException(problem + _how_to_resume(ctx)) from None
        except KeyboardInterrupt:
            click.echo(f"\nInterrupted{_how_to_resume(ctx)}", err=True)
            ctx.exit(INTERRUPTED)
        if summary.failed:
            ctx.exit(1)


class _OneDevice(Command):
    """Runs all that it computes on the chosen device."""

    def prepare(self, ctx: click.Context, stack: contextlib.ExitStack) -> None:
        if folder := _cache_folder(ctx, stack):
            _keep_other_programs(folder)
        stack.enter_context(devices.placed(ctx.params.pop("device")))


def _how_to_resume(ctx: click.Context) -> str:
    return ". The same command resumes from the checkpoint." if ctx.params.get("checkpoint") else ""


def warn(message: str) -> None:
    """Print a warning above the progress line."""
    tqdm.write(f"Warning: {message}", sys.stderr)


@contextlib.contextmanager
def _brief_warnings() -> Iterator[None]:
    """Print warnings without their place in the source."""
    with warnings.catch_warnings(action="default", category=UserWarning):
        warnings.showwarning = lambda message, *_, **__: warn(str(message))
        yield


@contextlib.contextmanager
def _log_of_tables() -> Iterator[io.StringIO]:
    """Collect what the table readers say that they have read."""
    read = io.StringIO()
    log, handler = logging.getLogger("jaxstirling.tables"), logging.StreamHandler(read)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield read
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _cache_folder(ctx: click.Context, stack: contextlib.ExitStack) -> Path | None:
    if ctx.params.pop("no_cache"):
        stack.enter_context(disk_cache.turned_off())
    try:
        return disk_cache.folder()
    except OSError as error:
        warn(f"compiled code will not be kept: {error}")
        return None


def _keep_other_programs(folder: Path) -> None:
    """Turn on JAX's own cache, for the programs that a command compiles beside the solver's."""
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        disk_cache.trim(folder)
        own = folder / f"jax-{disk_cache.machine()[:16]}"
        jax.config.update("jax_compilation_cache_dir", str(own))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_TO_STORE)


_computing_options = stacked(
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
    json_option,
    click.option("--no-cache", is_flag=True, help="Do not use or keep compiled code on disk."),
    click.option(
        "--device",
        metavar="NAME",
        help="Run on cpu, gpu, gpu:1, ...  [default: where it ends soonest]",
    ),
)


def computing_command(function: Callable[..., Summary]) -> click.Command:
    """Make a command that computes, with the options that all of those have."""
    return _computing_options(click.command(cls=_OneDevice)(function))


def ensemble_command(function: Callable[..., Summary]) -> click.Command:
    """The same for a command that takes `device` itself, to spread its members over several."""
    return _computing_options(click.command(cls=Command)(function))
