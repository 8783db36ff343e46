"""The `jaxstirling` command."""

import gc

import click

from .._version import __version__
from .bifurcations import basins, hysteresis, stall, transitions
from .fit import fit
from .optimize import gradcheck, optimize
from .paper import paper
from .plot import plot
from .simulate import simulate
from .sweep import sweep


@click.group(
    commands=[
        sweep,
        simulate,
        plot,
        optimize,
        gradcheck,
        hysteresis,
        transitions,
        basins,
        stall,
        paper,
        fit,
    ],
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
    """Run the command in a process of its own, which may tune the garbage collector."""
    # The imported modules stay for good, so the collector need never look through them.
    gc.freeze()
    gc.set_threshold(100_000)
    try:
        main(prog_name="jaxstirling")
    finally:
        gc.freeze()
