"""The `jaxstirling` command."""

import importlib

import click

from .._checks import InputError, one_of
from .._version import __version__
from . import process

# Each is defined, under its own name, in the module of that name.
COMMANDS = (
    *("sweep", "simulate", "lyapunov", "plot"),
    *("optimize", "gradcheck"),
    *("hysteresis", "transitions", "basins", "stall"),
    *("paper", "fit", "benchmark", "examples"),
)


class _Commands(click.Group):
    """Imports only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        try:
            one_of("command", cmd_name, COMMANDS)
        except InputError as error:
            ctx.fail(str(error))
        return getattr(importlib.import_module(f".{cmd_name}", __name__), cmd_name)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__)
def main() -> None:
    """Simulate and optimise coupled low-temperature-differential Stirling engines.

    \b
    For example:
      jaxstirling sweep --coupling 0:6e-5:32 --load2 0:4e-5:32 -o map.nc --plot map.png

    Summaries go to standard output, and progress and warnings to standard error. Bad input
    exits with status 2.
    """


def run() -> None:
    """Run the command in a process of its own."""
    with process.ended_by_ctrl_c(), process.short_lived():
        main(prog_name="jaxstirling")
