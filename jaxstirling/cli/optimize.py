"""`jaxstirling optimize`."""

import pkgutil
import runpy

import click
import numpy as np

from .. import theory
from .._checks import InputError
from ..analysis.optimize.constraints import Interval
from ..analysis.optimize.objective import Function, Objective
from ..analysis.optimize.optimum import Optimum
from ..analysis.optimize.scaling import stall_loads
from ..analysis.optimize.search import search
from ..analysis.optimize.unknowns import Variables
from ..files.datasets.conversion import of_optimum
from ..runtime.progress import report
from ..solve.averaging.regime import Regime
from .command import computing_command
from .outputs import Outputs
from .shared_options import (
    OptionValue,
    accuracy_options,
    output_options,
    parameter_name,
    parameter_names,
    parse_axis,
    start_option,
    system_options,
)
from .summary import Entries, Summary, quantity
from .systems import describe

# Random first guesses go up to this share of the torque on a slow crank. The best load is near 0.5
# of that torque, and engines stop at about 0.8.
_HEAVIEST_GUESS = 0.6
_ENDINGS = {
    "optimum": "at the optimum",
    "bound": "at a bound",
    "edge of locking": "at the edge of locking; the branch ends there",
    "edge of stalling": "at the edge of stalling",
    "edge of stability": "where the motion turns unstable",
    "edge of the model": "at the edge of the model's range",
    "undefined objective": "where the objective is no longer finite",
    "unsettled motion": "where the motion does not converge; try a larger --max-steps",
    "no progress": "without further progress; try a tighter --rtol",
    "iteration limit": "at the iteration limit; raise --max-iterations",
}
# With more engines the margins take longer than the search. `Optimum` still gives them in Python.
_MOST_ENGINES_FOR_MARGINS = 64


@computing_command
@system_options("NUMBER", coupling={"metavar": "AXIS"})
@click.option(
    "--objective",
    metavar="NAME",
    help="What to maximise: efficiency, power, or your function of (average, system) as "
    "FILE.py:NAME or MODULE:NAME.  [default: efficiency; power in the lag model]",
)
@click.option(
    "--vary",
    multiple=True,
    metavar="NAMES",
    help="What may change, such as load1,conductance,coupling or edge_weight.  [default: loads]",
)
@click.option(
    "--bounds",
    multiple=True,
    metavar="[NAME=]LOW:HIGH",
    help="Limits on a parameter or, with no name, on every load. Either end may be left out. "
    "May be repeated.  [default: 0:]",
)
@click.option(
    "--fixed",
    multiple=True,
    metavar="NAME",
    help="Keep this load, such as load1, as given. May be repeated.",
)
@click.option(
    "--difference", type=float, metavar="NUMBER", help="Keep load2 - load1 at this value."
)
@click.option(
    "--starts",
    type=click.IntRange(1, 100_000),
    default=1,
    metavar="N",
    help="Also start from N - 1 scattered loads.",
)
@click.option(
    "--max-iterations",
    default=200,
    metavar="N",
    show_default=True,
    help="The most steps in each stage of the search.",
)
@start_option
@accuracy_options
@output_options
def optimize(
    objective: str | None,
    vary: tuple[str, ...],
    bounds: tuple[str, ...],
    fixed: tuple[str, ...],
    difference: float | None,
    starts: int,
    max_iterations: int,
    start: str | None,
    rtol: float,
    max_steps: int | None,
    output: str | None,
    picture: str | None,
    **options: OptionValue,
) -> Summary:
    """Find the loads, or other parameters, that give the most efficiency or power.

    The given values are the first guess. Without --vary, the search stays on the branch that they
    lead to; with it, it follows engines that lock or unlock if that pays. An AXIS is a number, a
    list a,b,c, or first:last:count[:log], and each of its values is optimised.

    \b
      jaxstirling optimize --coupling 6e-5 --plot search.png
      jaxstirling optimize --engines 1 --vary load,conductance --bounds conductance=0.01:5
    """
    described = describe(options)
    couplings = described.values.pop("coupling", None)
    system, outputs = described.single(), Outputs(output, picture, described.files)
    names = [name for listed in vary for name in parameter_names(listed)] or ["loads"]
    variables, notes = Variables(system, names), []
    family = variables.family
    if objective is None and not family.has_heat:
        objective = "power"
        notes.append(f"The {family.model} model has no efficiency, so the power is optimised.")
    guesses = _scattered(variables, starts, fixed)
    if np.ndim(couplings):
        guesses, couplings = np.tile(guesses, (len(couplings), 1)), np.repeat(couplings, starts)
    target = Objective(system, _objective(objective or "efficiency"), names, rtol, max_steps)
    limits, start = dict(map(_bounds, bounds)), start or "drifting"
    found = search(
        target, start, limits, not vary, None, max_iterations, fixed, difference, guesses, couplings
    )
    outputs.write(of_optimum(found, rtol=rtol), drawn=found)

    report(doing="finding the margins")
    runs = [_run(found, run) for run in range(len(guesses))]
    number = int(np.nanargmax(found.value))
    best, has_margins = found.run(number), family.engines <= _MOST_ENGINES_FOR_MARGINS
    entries = {
        "objective": found.objective,
        **runs[number],
        "state": best.state._asdict(),
        "unlocking_margin": best.unlocking_margin if has_margins else np.nan,
        "stall_margin": best.stall_margin if has_margins else np.nan,
        "formula_total_load": found.formula_total_load,
        "formula_value": found.formula_value,
        "runs": runs,
    }
    lines = [*_result(best), *_safety(best, entries), *_all_runs(found.objective, runs)]
    return outputs.summary(entries, notes + lines)


def _objective(text: str) -> str | Function:
    place, colon, name = text.rpartition(":")
    if not colon:
        if text not in theory.OBJECTIVES:
            raise InputError(
                f"--objective must be efficiency, power, FILE.py:NAME or MODULE:NAME, got {text!r}"
            )
        return text
    try:
        found = (
            runpy.run_path(place).get(name) if place.endswith(".py") else pkgutil.resolve_name(text)
        )
    except (ImportError, AttributeError, OSError, SyntaxError, ValueError) as error:
        raise InputError(f"cannot load --objective {text}: {error}") from None
    if not callable(found):
        raise InputError(f"cannot load --objective {text}: {place} has no function {name!r}")
    return found


def _bounds(text: str) -> tuple[str, Interval]:
    name, _, ends = text.rpartition("=")
    try:
        lower, upper = (parse_axis(x) if x else None for x in ends.replace(",", ":").split(":"))
    except ValueError:
        raise InputError(
            "--bounds must be LOW:HIGH or NAME=LOW:HIGH, such as 0:5e-5 or conductance=0.01:5, "
            f"got {text!r}"
        ) from None
    if lower is not None and upper is not None and lower > upper:
        raise InputError(f"impossible bounds: LOW must not exceed HIGH, got --bounds {text}")
    return parameter_name(name) or "loads", (lower, upper)


def _scattered(variables: Variables, starts: int, fixed: tuple[str, ...]) -> np.ndarray:
    """The given loads, then others drawn at random."""
    family, own = variables.family, variables.given["load"]
    if starts == 1:
        return own[None]
    held = [variables.split(name).engine for name in fixed]
    kept = (variables.positions("load") < 0) | [engine in held for engine in range(family.engines)]
    if kept.all():
        raise InputError("--starts scatters the loads, but none of them is varied")
    shares = np.random.default_rng(0).uniform(0, _HEAVIEST_GUESS, (starts - 1, family.engines))
    return np.vstack([own, np.where(kept, own, shares * stall_loads(family))])


def _run(found: Optimum, run: int) -> Entries:
    fields = "loads", "value", "converged", "stopped", "coupling", "omega", "reached"
    return {
        "parameters": {name: values[run] for name, values in found.parameters.items()},
        **{name: getattr(found, name)[run] for name in (*fields, "value_from_start")},
        "total_load": found.loads[run].sum(),
        "regime": Regime(found.regime[run]).name.lower(),
    }


def _result(best: Optimum) -> list[str]:
    variables, regime = best.variables, Regime(int(best.regime)).name.lower()
    branch = "" if len(best.loads) == 1 else f" on the {regime} branch"
    load_unit, ending = variables.unit_of("load"), _ENDINGS[str(best.stopped)]
    lines = [
        f"Stopped{branch} {ending}, after {len(best.history) - 1} iterations",
        f"  loads: {quantity(best.loads, load_unit)}",
        *(
            f"  {name}: {quantity(value, variables.unit_of(name))}"
            for name, value in best.parameters.items()
            if variables.split(name).base != "load"
        ),
        f"  {'':<12}{'total load':>18}{best.objective:>18}",
    ]
    for source, total, value in (
        ("simulation", best.loads.sum(), best.value),
        ("formula", best.formula_total_load, best.formula_value),
    ):
        if np.isfinite(value):
            numbers = f"{quantity(total, load_unit):>18}{quantity(value, best.unit):>18}"
            lines.append(f"  {source:<12}{numbers}")
    if np.isfinite(best.formula_value) and best.objective == "efficiency":
        lines.append("  The formula takes the Carnot factor as dT, not as dT/(1 + dT/2).")
    return lines


def _safety(best: Optimum, entries: Entries) -> list[str]:
    """How to reach the optimum, and its margins."""
    speed_unit = "rad/s" if best.variables.family.si else None
    instead = f"does not reach it, and gives {quantity(best.value_from_start, best.unit, 3)}"
    lines = [
        f"The {best.start} start {'reaches it' if best.reached else instead}.",
        f"  its state: theta {quantity(best.state.theta)}; "
        f"omega {quantity(best.state.omega, speed_unit)}",
    ]
    if np.isfinite(margin := entries["unlocking_margin"]):
        lines.append(f"  margin to unlocking: the coupling may fall by {_percent(margin)}")
    if np.isfinite(margin := entries["stall_margin"]):
        lines.append(f"  margin to stall: the loads may rise by {_percent(margin)}")
    return lines


def _percent(margin: float) -> str:
    """Rounded down, so that it never promises more than there is."""
    return f"{np.floor(1000 * margin) / 10:g}%"


def _all_runs(objective: str, runs: list[Entries]) -> list[str]:
    if len(runs) == 1:
        return []
    numbers = f"{'coupling':>12}{'total load':>18}{objective:>18}"
    return ["All runs:", f"  {numbers}  {'branch':<10}stopped at"] + [
        f"  {run['coupling']:>12.4g}{run['total_load']:>18.6g}{run['value']:>18.6g}  "
        f"{run['regime']:<10}{run['stopped']}"
        for run in runs
    ]
