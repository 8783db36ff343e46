"""`jaxstirling plot`."""

from pathlib import Path

import click

from ..files.datasets.store import load
from .command import Command
from .outputs import Outputs
from .shared_options import json_option, variable_option
from .summary import Summary


@click.command(cls=Command)
@click.argument("file")
@click.option(
    "-o",
    "--output",
    "--plot",
    "picture",
    metavar="FILE",
    help="The picture: .png, .pdf or .svg.  [default: FILE as .png]",
)
@variable_option
@json_option
def plot(file: str, picture: str | None, variable: str | None) -> Summary:
    """Draw a saved result.

    A sweep becomes a curve for one axis, a map for two, and slices for three. For a trajectory,
    --variable is time, portrait, section or pv. For transitions it lists the curves.

    \b
      jaxstirling plot map.nc -o map.png
    """
    result = load(file)
    outputs = Outputs(None, picture or str(Path(file).with_suffix(".png")), [file])
    outputs.write(result, variable=variable)
    return outputs.summary({}, [])
