"""`jaxstirling basins`."""

import click
import numpy as np

from ..analysis.bifurcations.basins import basins as find_basins
from .command import computing_command
from .outputs import Outputs
from .shared_options import (
    AxisValues,
    OptionValue,
    accuracy_options,
    axis_option,
    output_options,
    system_options,
)
from .summary import Summary, census, records, table
from .systems import describe


@computing_command
@system_options()
@axis_option(
    "phase_difference",
    help="A pair's starting theta1 - theta2.  [default: 48 values round the circle]",
)
@axis_option(
    "speed_difference",
    help="A pair's starting omega1 - omega2.  [default: 48 values that span both motions]",
)
@click.option(
    "--samples",
    type=click.IntRange(2),
    metavar="N",
    help="Draw so many starts at random.  [default: 256, or a map for a pair]",
)
@click.option(
    "--speed-range",
    type=float,
    metavar="NUMBER",
    help="Draw each speed from within this of the locked one.  [default: spans both motions]",
)
@click.option("--seed", default=0, metavar="N", show_default=True, help="Of the drawn starts.")
@accuracy_options
@output_options
def basins(
    phase_difference: AxisValues | None,
    speed_difference: AxisValues | None,
    samples: int | None,
    speed_range: float | None,
    seed: int,
    rtol: float,
    max_steps: int | None,
    output: str | None,
    picture: str | None,
    **options: OptionValue,
) -> Summary:
    """Find which starts lead the engines to lock.

    A pair's starts form a map. Any other number of engines gets random starts, and the share that
    locks has a standard error. For one engine it is the share that keeps turning.

    An AXIS is a number, a list a,b,c, or first:last:count[:log].

    \b
      jaxstirling basins --coupling 0:5e-5:11 --plot basins.png
      jaxstirling basins --engines 4 --network ring --coupling 0:2e-5:6 --samples 100
    """
    described = describe(options)
    outputs, axes = Outputs(output, picture, described.files), list(described.axes)
    given = {"phase_difference": phase_difference, "speed_difference": speed_difference}
    starts = {name: np.atleast_1d(axis) for name, axis in given.items() if axis is not None}
    outputs.require_axes(starts, len(starts), 2)
    result = find_basins(
        described.system,
        rtol=rtol,
        max_steps=max_steps,
        samples=samples,
        speed_range=speed_range,
        seed=seed,
        **starts,
        **described.values,
    )
    outputs.write(result)
    entries, lines = census(result)
    names = [name for name in ("locked_share", "locked_share_error") if name in result]
    shares = records(result, names, axes)
    lines = [f"{entries['members']:,} starts", *lines, *table(shares, [*axes, *names])]
    return outputs.summary(entries | {"shares": shares}, lines)
