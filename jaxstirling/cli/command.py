"""What every command shares: errors, warnings, the device and the compilation cache."""

import contextlib
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import click
import jax

from .._checks import InputError
from ..runtime import devices, disk_cache
from ..runtime.threads import INTERRUPTED
from .shared_options import PER_ENGINE, axis_option, json_option, stacked
from .summary import noting_what_is_read

_LEAST_TO_STORE = 0.1  # seconds of compiling; loading a program takes a fraction of that
_NUMBERED = re.compile(rf"--({'|'.join(PER_ENGINE)})\d+(=|$)")


class _Refusal(click.ClickException):
    exit_code = 2


class Command(click.Command):
    """Reports trouble in one line, and takes any engine's own option, such as --load7."""

    def prepare(self, ctx: click.Context, stack: contextlib.ExitStack) -> None:
        """Act on the options that the command's function does not take."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        known = {flag for parameter in self.params for flag in parameter.opts}
        if "--load1" in known:
            given = {word.partition("=")[0] for word in args if _NUMBERED.match(word)}
            for flag in sorted(given - known):
                axis_option(flag.removeprefix("--"), hidden=True)(self)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> None:
        with warnings.catch_warnings(), contextlib.ExitStack() as stack:
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            stack.enter_context(noting_what_is_read(ctx))
            try:
                self.prepare(ctx, stack)
                super().invoke(ctx)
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


class _OneDevice(Command):
    """Runs all that it computes on the chosen device."""

    def prepare(self, ctx: click.Context, stack: contextlib.ExitStack) -> None:
        if folder := _cache_folder(ctx, stack):
            _keep_other_programs(folder)
        stack.enter_context(devices.placed(ctx.params.pop("device")))


class _ManyDevices(Command):
    """Runs only the ensemble's kernels, and passes `device` on, as it may name several."""

    def prepare(self, ctx: click.Context, stack: contextlib.ExitStack) -> None:
        _cache_folder(ctx, stack)


def _how_to_resume(ctx: click.Context) -> str:
    return ". The same command resumes from the checkpoint." if ctx.params.get("checkpoint") else ""


def warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)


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
    json_option,
    click.option("--no-cache", is_flag=True, help="Do not use or keep compiled code on disk."),
    click.option(
        "--device",
        metavar="NAME",
        help="Run on cpu, gpu, gpu:1, ...  [default: where it ends soonest]",
    ),
)


def computing_command(function: Callable[..., None]) -> click.Command:
    """Make a command that computes, with the options that all of those have."""
    return _computing_options(click.command(cls=_OneDevice)(function))


def ensemble_command(function: Callable[..., None]) -> click.Command:
    """The same for a command that spreads its members over devices itself."""
    return _computing_options(click.command(cls=_ManyDevices)(function))
