"""`jaxstirling hysteresis`, `transitions`, `basins` and `stall`."""

from typing import Any

import click
import numpy as np

from ..analysis.basins import basins as find_basins
from ..analysis.hysteresis import hysteresis as run_hysteresis
from ..analysis.stall import stall_point
from ..analysis.transitions import transitions as find_transitions
from ..ensemble.family import family_of
from ..model.checks import InputError
from ..solve.verdict import Regime
from .command import computing_command
from .outputs import Outputs, census, output_options, quantity, quiet_option, report, unit_of
from .systems import accuracy_options, axis_option, describe, start_option, system_options

_MOST_ROWS = 20


@computing_command
@system_options()
@click.option(
    "--step", metavar="NAME", help="The axis to step along.  [default: the first one given]"
)
@start_option
@accuracy_options
@output_options
@quiet_option
def hysteresis(
    step: str | None,
    start: str | None,
    rtol: float,
    max_steps: int | None,
    output: str | None,
    picture: str | None,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Step a parameter up and back again.

    Each step goes on from the last.
    An AXIS is a number, a list a,b,c, or first:last:count. Other axes run as a batch.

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
        step=step and step.replace("-", "_"),
        progress=not quiet,
        **described.values,
    )
    outputs.write(result)

    axis = result[result.attrs["step"]]
    facts, lines = census(result)
    facts["changes"] = _changes(result) if len(described.axes) == 1 else None
    lines.insert(0, f"{axis.size} steps of {axis.name} in each direction")
    for change in (facts["changes"] or [])[:_MOST_ROWS]:
        before, after = (quantity(change[name], unit_of(axis)) for name in ("last", "first"))
        lines.append(
            f"  {change['direction']}: last {change['from']} at {before}, first {change['to']} at "
            f"{after}"
        )
    outputs.report(as_json, facts, lines)


def _changes(result: Any) -> list[dict[str, Any]]:
    """Where the regime changes, in the order of the process."""
    changes = []
    for direction, order in (("forward", 1), ("backward", -1)):
        regime, axis = (
            result["regime"].sel(direction=direction).values[::order],
            result[result.attrs["step"]].values[::order],
        )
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


def _members(result: Any, names: list[str], axes: list[str]) -> list[dict[str, Any]]:
    """One record per member, with its place on the axes."""
    shape = result[names[0]]
    columns = {name: result[name].broadcast_like(shape).values.ravel() for name in (*axes, *names)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _table(members: list[dict[str, Any]], names: list[str]) -> list[str]:
    rows = [
        [x if isinstance(x := member[name], str) else f"{x:.7g}" for name in names]
        for member in members
    ]
    lines = ["".join(f"{cell:>15}" for cell in row) for row in (names, *rows[:_MOST_ROWS])]
    return lines + [f"  and {len(rows) - _MOST_ROWS} more rows"] * (len(rows) > _MOST_ROWS)


@computing_command
@system_options(without=("coupling",))
@output_options
def transitions(output: str | None, picture: str | None, as_json: bool, **options: Any) -> None:
    """The couplings at which a pair stops drifting, and unlocks.

    "backward" is K_bd, below which the pair cannot stay locked. "forward" is K_fd, above which
    it always locks. An AXIS is a number, a list a,b,c, or first:last:count.

    \b
      jaxstirling transitions --load1 0 --load2 0:2e-5:11 --plot regions.png
    """
    described = describe(options)
    outputs, axes = Outputs(output, picture, described.files), list(described.axes)
    outputs.require_axes(described.axes, 1, 1)
    result = find_transitions(described.system, **described.values)
    outputs.write(result)
    members = _members(result, [str(name) for name in result.data_vars], axes)
    lines = _table(
        members, [*axes, "backward", "forward", "forward_lower", "forward_upper", "status"]
    )
    if result.attrs["unit_system"] == "SI":
        lines.insert(0, "Couplings and loads are in N m.")
    outputs.report(as_json, {"transitions": members} if axes else members[0], lines)


@computing_command
@system_options()
@axis_option(
    "phase-difference", help="Starting theta1 - theta2.  [default: 48 values round the circle]"
)
@axis_option(
    "speed-difference",
    help="Starting omega1 - omega2.  [default: 48 values that span both motions]",
)
@accuracy_options
@output_options
def basins(
    phase_difference: Any,
    speed_difference: Any,
    rtol: float,
    max_steps: int | None,
    output: str | None,
    picture: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Map which starts lead a pair to lock.

    An AXIS is a number, a list a,b,c, or first:last:count.

    \b
      jaxstirling basins --coupling 0:5e-5:11 --plot basins.png
    """
    described = describe(options)
    outputs, axes = Outputs(output, picture, described.files), list(described.axes)
    starts = {"phase_difference": phase_difference, "speed_difference": speed_difference}
    starts = {name: np.atleast_1d(axis) for name, axis in starts.items() if axis is not None}
    outputs.require_axes(starts, len(starts), 2)
    result = find_basins(described.system, rtol, max_steps=max_steps, **starts, **described.values)
    outputs.write(result)
    facts, lines = census(result)
    shares = _members(result, ["locked_share"], axes)
    lines = [f"{facts['members']:,} starts", *lines, *_table(shares, [*axes, "locked_share"])]
    outputs.report(as_json, facts | {"shares": shares}, lines)


@computing_command
@system_options("NUMBER", without=("coupling", "load2"))
def stall(as_json: bool, **options: Any) -> None:
    """The load and the delta_t at which one engine stops.

    The load is found at --delta-t. The temperature difference is found at --load, which here
    defaults to 0, for either plate being the hot one.

    \b
      jaxstirling stall --rig rig.toml --delta-t 20
    """
    unloaded = all(options.get(name) is None for name in ("load", "load1", "loads", "rig"))
    options |= {"load": 0.0} if unloaded else {}
    system = describe(options, usual_engines=1).single()
    family = family_of(system)
    facts, lines = {}, []
    if family.defaults["delta_t"] is not None:
        facts["load"] = stall_point(system, "load")
        at = quantity(family.defaults["delta_t"], family.unit_of("delta_t"))
        lines.append(
            f"At delta_t {at}, the engine stops beyond a load of "
            f"{quantity(facts['load'].value, family.unit_of('load'))}"
        )
    for name, sign in (("bottom", 1), ("top", -1)):
        # The load always opposes the turning.
        load = sign * abs(family.defaults["load"][0])
        mirrored = describe(
            options | {"delta_t": sign * 0.1, "load1": load}, usual_engines=1
        ).single()
        facts[f"delta_t_{name}_hot"] = found = stall_point(mirrored, "delta_t")
        lines.append(
            f"With the {name} plate hot and a load of "
            f"{quantity(load + 0.0, family.unit_of('load'))}, "
            f"it stops at delta_t {quantity(found.value, family.unit_of('delta_t'))}"
        )
    report(as_json, {name: threshold._asdict() for name, threshold in facts.items()}, lines)
