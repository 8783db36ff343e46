"""`jaxstirling hysteresis`."""

import itertools

import click
import numpy as np
import xarray as xr

from .._checks import InputError
from ..analysis.bifurcations.hysteresis import hysteresis as run_hysteresis
from ..solve.averaging.regime import Regime
from .command import computing_command
from .outputs import Outputs
from .shared_options import (
    OptionValue,
    accuracy_options,
    output_options,
    parameter_name,
    starts_option,
    system_options,
)
from .summary import MOST_ROWS, Entries, Summary, census, quantity, unit_of
from .systems import describe


@computing_command
@system_options()
@click.option(
    "--step", metavar="NAME", help="The axis to step along.  [default: the first one given]"
)
@starts_option
@accuracy_options
@output_options
def hysteresis(
    step: str | None,
    start: str | list[str] | None,
    rtol: float,
    max_steps: int | None,
    output: str | None,
    picture: str | None,
    **options: OptionValue,
) -> Summary:
    """Step a parameter up and back again.

    Each step goes on from where the last one ended. An AXIS is a number, a list a,b,c, or
    first:last:count[:log]. Other axes run as a batch.

    \b
      jaxstirling hysteresis --coupling 0:6e-5:151 -o loop.csv --plot loop.png
    """
    described = describe(options)
    outputs = Outputs(output, picture, described.files)
    if not described.axes:
        raise InputError("give an axis to step along, such as --coupling 0:6e-5:151")
    result = run_hysteresis(
        described.system,
        start or "drifting",
        rtol,
        max_steps=max_steps,
        step=step and parameter_name(step),
        **described.values,
    )
    outputs.write(result)

    axis = result[result.attrs["step"]]
    entries, lines = census(result)
    single = len(described.axes) == 1 and not isinstance(start, list)
    entries["changes"] = _changes(result) if single else None
    lines.insert(0, f"{axis.size} steps of {axis.name} in each direction")
    for change in (entries["changes"] or [])[:MOST_ROWS]:
        before, after = (quantity(change[name], unit_of(axis)) for name in ("last", "first"))
        passage = f"last {change['from']} at {before}, first {change['to']} at {after}"
        lines.append(f"  {change['direction']}: {passage}")
    if result.sizes["engine"] > 2 and single:
        entries["clusters"] = counts = _cluster_counts(result)
        for direction, visited in counts.items():
            passed = [str(count) for count, _ in itertools.groupby(visited)]
            lines.append(f"  {direction}: the number of clusters goes {', '.join(passed)}")
    return outputs.summary(entries, lines)


def _cluster_counts(result: xr.Dataset) -> dict[str, list[int]]:
    """The number of clusters at each step, in the order of the process; 0 where a step failed."""
    counts = result["cluster"].max("engine") + 1
    return {
        "forward": counts.sel(direction="forward").values.tolist(),
        "backward": counts.sel(direction="backward").values[::-1].tolist(),
    }


def _changes(result: xr.Dataset) -> list[Entries]:
    """Where the regime changes, in the order of the process."""
    changes = []
    for direction, order in (("forward", 1), ("backward", -1)):
        regime = result["regime"].sel(direction=direction).values[::order]
        axis = result[result.attrs["step"]].values[::order]
        names = [Regime(kind).name.lower() for kind in regime]
        changes += [
            {
                "direction": direction,
                "from": names[i],
                "last": axis[i],
                "to": names[i + 1],
                "first": axis[i + 1],
            }
            for i in np.flatnonzero(np.diff(regime))
        ]
    return changes
