"""`jaxstirling simulate`."""

from typing import Any

import click
import numpy as np

from ..ensemble.dataset import of_trajectory
from ..ensemble.family import family_of
from ..ensemble.grid import require_room
from ..model.checks import real_number, require
from ..solve.simulate import simulate as run_simulation
from .command import computing_command, warn
from .outputs import Outputs, output_options, quantity, unit_of
from .systems import describe, start_option, system_options


@computing_command
@system_options("NUMBER")
@start_option
@click.option(
    "--duration", type=float, help="How long to run.  [default: 2000 time units, about 25 turns]"
)
@click.option(
    "--samples",
    type=click.IntRange(2),
    default=2001,
    metavar="N",
    help="Equally spaced times to keep.  [default: 2001]",
)
@click.option("--rtol", default=1e-11, show_default=True, help="Error allowed in one step.")
@output_options
def simulate(
    start: str | None,
    duration: float | None,
    samples: int,
    rtol: float,
    output: str | None,
    picture: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Angles, speeds and heat fluxes against time.

    \b
      jaxstirling simulate --coupling 1.6e-5 -o motion.csv --plot motion.png
    """
    described = describe(options)
    family, start = family_of(described.single()), start or "drifting"
    outputs = Outputs(output, picture, described.files)
    system, units = family.system()
    length = 2000.0 if duration is None else real_number("duration", duration) * units.speed
    require("duration", length / units.speed, lambda x: x > 0, "positive")
    require_room(samples, 10 * family.engines)
    motion = run_simulation(system, np.linspace(0, length, samples), start, rtol)
    result = of_trajectory(motion, family, start=start, rtol=rtol, solver="Dopri8")
    outputs.write(result)

    last = (
        result.dropna("time", subset=["omega"]).isel(time=-1)
        if np.isfinite(result["omega"]).any()
        else result.isel(time=0)
    )
    if not motion.success:
        warn(
            "the motion left the model's range or used up its steps, and later samples are NaN; "
            "check the loads"
        )
    facts = {
        "success": bool(motion.success),
        "samples": samples,
        "time": last["time"].item(),
        "omega": last["omega"].values,
    }
    line = (
        f"At time {quantity(last['time'], unit_of(last['time']))} the speeds are "
        f"{quantity(last['omega'], unit_of(last['omega']))}"
    )
    outputs.report(as_json, facts, [line])
