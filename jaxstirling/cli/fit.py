"""`jaxstirling fit`."""

from pathlib import Path

import click
import numpy as np

from ..files.inputs.speed_table import load_measurements
from ..files.rigs import load_rig
from ..lab.fit import fit as fit_rig
from .command import computing_command
from .outputs import Outputs
from .shared_options import (
    LOAD_LAW,
    OptionValue,
    dialect_options,
    parameter_names,
    rig_options,
    rtol_option,
)
from .summary import Summary


@computing_command
@click.argument("file")
@click.option(
    "--rig",
    required=True,
    metavar="FILE",
    help="The engine, with the starting values. An option such as --friction overrides its key.",
)
@click.option(
    "--parameters",
    metavar="NAMES",
    help="What to fit, as a,b.  [default: swing,lag, or friction]",
)
@click.option("--weighted", is_flag=True, help="Weight each point by its standard deviation.")
@click.option("--speed-unit", metavar="UNIT", help="Hz, rpm or rad/s, if the header does not say.")
@click.option("--delta-t-column", metavar="COLUMN", help="The column of temperature differences.")
@click.option("--top-column", metavar="COLUMN", help="The top plate's temperatures.")
@click.option("--bottom-column", metavar="COLUMN", help="The bottom plate's temperatures.")
@click.option("--speed-column", metavar="COLUMN", help="The column of speeds.")
@click.option(
    "--sd-column", metavar="COLUMN", help="The column of the speeds' standard deviations."
)
@click.option("--load-column", metavar="COLUMN", help="The column of loads.")
@click.option("--load-law", **LOAD_LAW)
@dialect_options
@rtol_option
@rig_options("NUMBER", "friction", "conductance")
@click.option("-o", "--output", metavar="FILE", help="The fitted rig.  [default: RIG-fitted.toml]")
@click.option(
    "--plot",
    "picture",
    metavar="FILE",
    help="The picture.  [default: the fitted rig's name, as .png]",
)
def fit(
    file: str,
    rig: str,
    parameters: str | None,
    weighted: bool,
    rtol: float,
    output: str | None,
    picture: str | None,
    **options: OptionValue,
) -> Summary:
    """Fit a rig's parameters to the measured speeds in FILE.

    FILE is a table of speed against the temperature difference, or both plates' temperatures, and
    perhaps the load. A COLUMN is a header, or a number counted from 1.

    \b
      jaxstirling fit speeds.csv --rig rig.toml --speed-unit Hz
    """
    columns = {
        name: header
        for name in ("delta_t", "top", "bottom", "speed", "sd", "load")
        if (header := options.pop(f"{name}_column"))
    }
    reading = {name: options.pop(name) for name in ("speed_unit", "encoding", "decimal")}
    engine = load_rig(rig, **{name: value for name, value in options.items() if value is not None})
    measurements = load_measurements(
        file, columns=columns, load_law=str(engine.load_law), **reading
    )
    output = output or f"{Path(rig).stem}-fitted.toml"
    outputs = Outputs(
        output, picture or str(Path(output).with_suffix(".png")), [file, rig], (".toml",)
    )
    names = parameters and parameter_names(parameters)
    found = fit_rig(engine, measurements, names, weighted=weighted, rtol=rtol)

    outputs.write(found)
    entries = {
        "values": found.values,
        "uncertainties": found.uncertainties,
        "correlation": found.correlation,
        "converged": found.converged,
        "warnings": found.warnings,
        "points": len(found.speed),
        "rms": found.rms,
        "rms_hz": found.rms / (2 * np.pi),
    }
    return outputs.summary(entries, [repr(found)])
