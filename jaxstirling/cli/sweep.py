"""`jaxstirling sweep`."""

import contextlib
import re
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click
import numpy as np

from .._checks import InputError, one_of
from ..ensemble.backends import cluster
from ..ensemble.members.family import Family, family_of
from ..ensemble.members.grid import Coordinate
from ..ensemble.members.noise import NOISE, NoisyFamily
from ..ensemble.output import samples
from ..ensemble.output.dataset import RESULTS, apart_from
from ..ensemble.sweep import sweep as run_sweep
from ..files.inputs.case_table import open_cases, read_cases
from ..files.inputs.earlier_run import EarlierRun, earlier_run, is_result
from ..lab.rig import UNITS
from ..model.coupling_laws import COUPLING_LAWS, SINE
from ..model.engines.conductance import Engine
from ..model.loads import CONSTANT, LOAD_LAWS
from ..model.state import State
from ..solve.options import PRECISIONS, USUAL_GRADIENTS, USUAL_SAMPLES
from ..tables.document import Dialect
from .command import ensemble_command
from .outputs import Outputs
from .shared_options import (
    OptionValue,
    accuracy_options,
    axis_option,
    flag,
    output_options,
    parameter_names,
    starts_option,
    system_options,
    variable_option,
)
from .summary import Summary
from .sweep_summary import summary
from .systems import Described, describe, highest_load

if TYPE_CHECKING:
    import diffrax

_SOLVERS = ("Tsit5", "Dopri5", "Dopri8", "Kvaerno5")
# Options that `js.sweep` takes as they are.
_HOW = ("rtol", "max_steps", "gradients", "lyapunov", "precision")
_SAMPLING = ("duration", "transient", "samples", "seed", "dt")
_WHERE = ("checkpoint", "threads", "chunk_size", "device")


@ensemble_command
@system_options()
@click.option("--cases", metavar="FILE", help="A table with one member per row, in place of axes.")
@starts_option
@accuracy_options
@click.option(
    "--gradients",
    is_flag=False,
    flag_value=",".join(USUAL_GRADIENTS),
    metavar="[NAMES]",
    callback=lambda ctx, param, text: text and parameter_names(text),
    help="Add derivatives of efficiency and power by some parameters, as delta_t,load1. Without "
    "names: by K and each load.",
)
@click.option(
    "--lyapunov",
    is_flag=False,
    flag_value="all",
    metavar="[N]",
    callback=lambda ctx, param, text: (
        text == "all" if text in (None, "all") else click.INT(text, param, ctx)
    ),
    help="Add the N largest Lyapunov exponents, or all, to tell chaos from too few steps.",
)
@click.option(
    "--solver",
    metavar="NAME",
    help=f"A diffrax solver in place of the tuned path: {', '.join(_SOLVERS)}.",
)
@click.option(
    "--precision",
    type=click.Choice(PRECISIONS),
    default="auto",
    help="Of the steps. auto is single only on cards with slow float64.  [default: auto]",
)
@axis_option(
    NOISE,
    metavar="AXIS",
    help="Strength of white torque noise; in (N m)^2 s with a rig. Results are then means over "
    "--duration and --samples.",
)
@click.option(
    "--duration",
    type=float,
    metavar="TIME",
    help="With noise, the time to average over; s with a rig.",
)
@click.option(
    "--transient", type=float, metavar="TIME", help="Time to leave out before that.  [default: 0]"
)
@click.option(
    "--samples", type=float, metavar="N", help=f"Noisy runs per member.  [default: {USUAL_SAMPLES}]"
)
@click.option("--seed", type=int, metavar="N", help="Decides the noise.  [default: 0]")
@click.option("--dt", type=float, metavar="TIME", help="The longest step with noise.")
@output_options
@variable_option
@click.option(
    "--checkpoint", metavar="FOLDER", help="Keep finished chunks here; the same command resumes."
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@click.option(
    "--threads",
    type=int,
    metavar="N",
    help="Batches to run at once.  [default: one per core, two per card]",
)
@click.option(
    "--chunk-size",
    type=int,
    metavar="N",
    help="Most members in a chunk.  [default: 4096 pairs]",
)
def sweep(
    cases: str | None,
    start: str | list[str] | None,
    solver: str | None,
    output: str | None,
    picture: str | None,
    variable: str | None,
    scheduler: str | None,
    **options: OptionValue,
) -> Summary:
    """Long-run speeds, power, heat and efficiency over a grid.

    An AXIS is a number, a list a,b,c, first:last:count, or first:last:count:log for equal ratios.
    Every combination is run. A small sweep that is not saved with -o is printed as a table.

    \b
      jaxstirling sweep --coupling 0:6e-5:32 --load2 0:4e-5:32 -o map.nc --plot map.png
      jaxstirling sweep --cases cases.csv -o results.csv
      jaxstirling sweep --coupling 3e-5 --start locked --noise 1e-9:1e-7:9:log --duration 4e4
    """
    settings = {name: options.pop(name) for name in (*_HOW, *_SAMPLING, *_WHERE)}
    is_noisy = settings["duration"] is not None
    if options[NOISE] is not None and not is_noisy:
        raise InputError(
            "--noise needs --duration, the time over which its means are taken, as in --duration "
            "4e4; for one path, use jaxstirling simulate --noise"
        )
    settings |= {"solver": _solver(solver), "start": start or "drifting", "grid": cases is None}
    labels: dict[str, Coordinate] = {}
    if cases is None:
        described = _described(options)
    else:
        described, labels, settings["start"] = _from_cases(cases, options, start, is_noisy)
    outputs, axes = Outputs(output, picture, described.files), described.axes
    if isinstance(start, list) and cases is None:
        axes["start"] = np.array(start)
    outputs.require_axes(axes if cases is None else {"case": next(iter(axes.values()))}, 1, 3)
    outputs.require_picture(variable)
    if variable is not None:
        couplings = axes.get("coupling", ()) if cases is None else ()
        extras = settings["gradients"], settings["lyapunov"]
        checked = _as_without_noise(variable) if is_noisy else variable
        _check_variable(checked, family_of(described.system), couplings, *extras)

    began = time.perf_counter()
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            settings["client"] = stack.enter_context(cluster.connect(scheduler))
        result = run_sweep(described.system, **settings | described.values)
    seconds = time.perf_counter() - began
    result = result.assign_coords(apart_from(result.variables, labels))
    outputs.write(result, variable=variable)
    return outputs.summary(*summary(result, list(axes), seconds, saved=output is not None))


def _described(options: dict[str, OptionValue], usual_engines: int = 2) -> Described:
    """Like `describe`, but with the noise, whose axis keeps its place on the command line."""
    found = describe({name: x for name, x in options.items() if name != NOISE}, usual_engines)
    values = found.values | ({} if options[NOISE] is None else {NOISE: options[NOISE]})
    return found._replace(
        values={name: values[name] for name in options | values if name in values}
    )


def _check_variable(
    name: str, family: Family, couplings: Iterable[float], gradients: bool, lyapunov: bool
) -> None:
    """Refuse, before a sweep is run, a variable that could not be drawn afterwards."""
    if name.startswith("d_") or name == "gradient_error":
        if not gradients:
            raise InputError(f"{name} is not computed by default; give --gradients as well")
    elif name == "chaotic" or re.fullmatch(r"lyapunov(_converged|(_error)?\d*)", name):
        if not lyapunov:
            raise InputError(f"{name} is not computed by default; give --lyapunov as well")
    elif name == "gain":
        if 0 not in couplings:
            raise InputError(
                "the gain is over uncoupled engines, so it needs a coupling axis with 0"
            )
    elif own := re.fullmatch(r"(?:omega|cluster)(\d+)", name):
        if not 1 <= int(own[1]) <= family.engines:
            raise InputError(f"cannot draw {name}: the engines are numbered 1 to {family.engines}")
    elif one_of("variable", name, [*RESULTS, "gain"]) == "efficiency" and not family.has_heat:
        raise InputError(f"the {family.model} model has no heat flux, and so no efficiency")


def _as_without_noise(variable: str) -> str:
    """Check that a noisy sweep has a variable, and name its counterpart in a plain sweep."""
    name = re.sub(rf"{samples.STANDARD_ERROR}(?=\d*$)", "", variable)
    stem = one_of("variable", name.rstrip("0123456789"), [*samples.DRAWN, "gain"])
    return "power" if stem in samples.SHARES else name


def _solver(name: str | None) -> "diffrax.AbstractSolver | None":
    if name is None:
        return None
    import diffrax

    return getattr(diffrax, one_of("solver", name.capitalize(), _SOLVERS))()


def _from_cases(
    path: str, options: dict[str, OptionValue], start: str | list[str] | None, is_noisy: bool
) -> tuple[Described, dict[str, Coordinate], str | State | list[str]]:
    """The engines with a table's columns as their axes, its other columns, and the start."""
    if options["rig"]:
        names = [name for name in UNITS if name != "loads"]
    else:
        names = ["coupling", *Engine().parameters()]
    names += [NOISE] * is_noisy
    table = open_cases(path, ["load", *names], Dialect(options["encoding"], options["decimal"]))
    if is_result(table) and "network" in (header.text for header in table.headers):
        raise table.error(
            "this result has a column of networks, and cases share one; keep one network's rows, "
            "delete the column `network` and all that begin with `metadata`, and give --network"
        )
    earlier, engines = earlier_run(table), max(highest_load(table.columns), 2)
    kept: list[str] = []
    if earlier:
        options, kept = _with_settings_of(earlier, options, table.doubts)
        engines = earlier.engines
    described = _described(options, usual_engines=engines)
    system = described.single("with --cases")
    family, chosen = family_of(system), start or (earlier and earlier.start) or "drifting"
    if earlier and earlier.start and not start:
        kept.append("start")
    if earlier and (earlier.model, earlier.si) != (family.model, family.si):
        units = "SI units" if earlier.si else "dimensionless units"
        table.doubts.append(f"this is a result of the {earlier.model} model in {units}; see --rig")
    family = NoisyFamily(family) if is_noisy else family
    cases = read_cases(table, family, f"the result's {' and '.join(kept)} kept" if kept else "")
    for name in cases.values:
        if name in described.values or (name == "start" and start):
            raise InputError(
                f"{name} is given both as an option and as a column of {path}; drop one"
            )
    labels = {
        name: Coordinate(("case",), np.array(texts, object), {})
        for name, texts in cases.labels.items()
    }
    files = [*described.files, path]
    return Described(system, cases.values | described.values, files), labels, chosen


def _with_settings_of(
    earlier: EarlierRun, given: dict[str, OptionValue], doubts: list[str]
) -> tuple[dict[str, OptionValue], list[str]]:
    """Take the network and the laws from an earlier result, unless options give them.

    Also returns the names of the unusual ones that were taken. A user's own law cannot be restored
    from its name, so it is added to the `doubts`.
    """
    options, kept = dict(given), []
    if earlier.network and not given["network"]:
        options["network"] = earlier.network
        kept.append("network")
    for name, known, usual in (
        ("load_law", LOAD_LAWS, CONSTANT),
        ("coupling_law", COUPLING_LAWS, SINE),
    ):
        law, words = getattr(earlier, name), name.replace("_", " ")
        if given[name]:
            continue
        if law in known:
            options[name] = law
            kept += [words] if law != usual.name else []
        else:
            doubts.append(f"this is a result of the {words} {law}; see {flag(name)}")
    return options, kept
