"""`jaxstirling sweep`."""

import contextlib
import time
from typing import Any

import click
import numpy as np

from ..ensemble import cluster
from ..ensemble.family import family_of
from ..ensemble.sweep import sweep as run_sweep
from ..files.cases import engines_named, open_cases, read_cases
from ..files.table import Dialect
from ..lab.rig import UNITS
from ..model.checks import InputError, one_of
from ..model.engine import Engine
from .command import computing_command
from .outputs import Outputs, census, output_options, quantity, quiet_option, unit_of
from .systems import Described, accuracy_options, describe, start_option, system_options

_SOLVERS = ("Tsit5", "Dopri5", "Dopri8", "Kvaerno5")


@computing_command
@system_options()
@click.option("--cases", metavar="FILE", help="A table with one member per row, in place of axes.")
@start_option
@accuracy_options
@click.option(
    "--gradients", is_flag=True, help="Add derivatives of efficiency and power by K and each load."
)
@click.option(
    "--solver",
    metavar="NAME",
    help=f"A diffrax solver in place of the tuned path: {', '.join(_SOLVERS)}.",
)
@click.option(
    "--precision",
    type=click.Choice(["double", "single"]),
    default="double",
    help="single needs --rtol 1e-3 or looser.",
)
@output_options
@click.option(
    "--checkpoint", metavar="FOLDER", help="Keep finished chunks here; the same command resumes."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@click.option(
    "--threads",
    type=int,
    metavar="N",
    help="Chunks to run at once.  [default: one per core or card]",
)
@click.option(
    "--chunk-size",
    type=int,
    metavar="N",
    help="Most members in a chunk.  [default: suits the device]",
)
@quiet_option
def sweep(
    cases: str | None,
    start: str | None,
    solver: str | None,
    output: str | None,
    picture: str | None,
    scheduler: str | None,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Long-run speeds, power, heat and efficiency over a grid.

    An AXIS is a number, a list a,b,c, or first:last:count. Every combination is run.

    \b
      jaxstirling sweep --coupling 0:6e-5:32 --load2 0:4e-5:32 -o map.nc --plot map.png
      jaxstirling sweep --cases cases.csv -o results.csv
    """
    passed = (
        "rtol",
        "max_steps",
        "gradients",
        "precision",
        "checkpoint",
        "threads",
        "chunk_size",
        "device",
    )
    settings = {name: options.pop(name) for name in passed}
    if solver is not None:
        import diffrax

        settings["solver"] = getattr(diffrax, one_of("solver", solver.capitalize(), _SOLVERS))()
    described, labels = (
        (describe(options), {}) if cases is None else _from_cases(cases, options, start)
    )
    outputs = Outputs(output, picture, described.files)
    axes = described.axes
    outputs.require_axes(axes if cases is None else {"case": next(iter(axes.values()))}, 1, 3)

    began = time.perf_counter()
    with (
        cluster.connect(scheduler) if scheduler is not None else contextlib.nullcontext() as client
    ):
        values: Any = {"start": start or "drifting"} | described.values
        result = run_sweep(
            described.system,
            grid=cases is None,
            client=client,
            progress=not quiet,
            **settings,
            **values,
        )
    seconds = time.perf_counter() - began
    result = result.assign_coords(
        {name: ("case", np.array(texts, object)) for name, texts in labels.items()}
    )
    outputs.write(result)

    facts, lines = census(result)
    shape = " x ".join(f"{size} {dim}" for dim, size in result["regime"].sizes.items())
    heading = f"{facts['members']:,} member{'s' * (facts['members'] > 1)}" + (
        f" ({shape})" if shape and not cases else ""
    )
    lines.insert(0, f"{heading} in {seconds:.1f} s on {result.attrs['device']}, compiling included")
    if resumed := result.attrs["members_resumed"]:
        lines.append(f"  {resumed:,} members came from the checkpoint.")
    best, best_lines = _best(result, list(axes))
    facts |= {
        "seconds": seconds,
        "device": result.attrs["device"],
        "resumed": resumed,
        "best": best,
    }
    outputs.report(as_json, facts, lines + best_lines)


def _from_cases(
    path: str, options: dict[str, Any], start: str | None
) -> tuple[Described, dict[str, list[str]]]:
    names = (
        [name for name in UNITS if name != "loads"]
        if options["rig"]
        else ["coupling", *Engine().parameters()]
    )
    table = open_cases(path, ["load", *names], Dialect(options["encoding"], options["decimal"]))
    described = describe(options, usual_engines=max(engines_named(table), 2))
    cases = read_cases(table, family_of(described.system))
    for name in described.axes:
        raise InputError(
            f"with --cases, --{name.replace('_', '-')} takes one number and not an axis"
        )
    for name in [*described.values, *["start"] * bool(start)]:
        if name in cases.values:
            raise InputError(
                f"{name} is given both as an option and as a column of {path}; drop one"
            )
    return Described(
        described.system, cases.values | described.values, [*described.files, path]
    ), cases.labels


def _best(result: Any, axes: list[str]) -> tuple[dict[str, Any] | None, list[str]]:
    """The converged member with the highest efficiency or, failing that, power."""
    for name in ("efficiency", "power"):
        values = np.where(
            result["converged"].values & (result["power"].values > 0), result[name].values, np.nan
        )
        if not np.isnan(values).all():
            place = np.unravel_index(np.nanargmax(values), values.shape)
            member = result.isel(dict(zip(result[name].dims, place, strict=True)))
            where = [axis for axis in axes if axis != "start"]
            at = ", ".join(
                f"{axis} {quantity(member[axis], unit_of(member[axis]), 4)}" for axis in where
            )
            line = f"  Highest {name}: {quantity(member[name], unit_of(member[name]))}" + (
                f", at {at}" if at else ""
            )
            return {key: member[key].item() for key in (name, *where)}, [line]
    return None, []
