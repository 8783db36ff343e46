"""Find the values of any parameters that maximise an objective."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..._checks import whole_number
from ...model.observer import ObserveFunction
from ...model.starts import STARTS, checked_start
from ...model.state import State
from ...runtime.entry import entry_point
from ...solve.averaging.regime import Regime
from .ascent import AT_MAXIMUM, Reasons, Sample, highest, maximise
from .constraints import Fixed, Interval, Limits, constrained
from .objective import Evaluation, Function, Objective
from .optimum import Optimum
from .sampler import Sampler
from .unknowns import Parameters, Runs, Source, Values, of_runs
from .updates import Optimizer, UpdateRule

# Two runs have found the same motion if their speeds agree within ten times their tolerance.
_AGREEMENT = 10
_OUTCOMES = {
    Regime.LOCKED: "the engines end in another locked motion",
    Regime.DRIFTING: "the engines drift",
    Regime.STALLED: "an engine stalls",
    Regime.FAILED: "the engines leave the model's range",
}


@entry_point
def optimize(
    system: Source,
    objective: str | Function = "efficiency",
    vary: str | Sequence[str] = "loads",
    bounds: Mapping[str, Interval] | None = None,
    *,
    start: str | State = "drifting",
    rtol: float = 1e-6,
    max_steps: int | None = None,
    observe: ObserveFunction | None = None,
    keep_branch: bool = False,
    optimizer: "Optimizer | None" = None,
    max_iterations: int = 200,
) -> Optimum:
    """Maximise an objective over any parameters, starting from the system's own values.

    The search changes the parameters in steps while the engines run, and visits only motions that
    are converged, stable, and have every engine turning. The maximum is a local one. If `start`
    does not lead to its motion, a warning says so.

    Args:
        system: A `System`, or a `Rig` to work in SI units.
        objective: "efficiency", "power", or a function of `(average, system)` that returns one
            number and that JAX can differentiate. Its size does not matter.
        vary: Names as in `sweep`, such as "load1", "coupling", "conductance" or "friction2", and
            "edge_weight". A name without a number stands for each value that the system has
            under it, so "load" or "loads" varies every load on its own.
        bounds: `(lower, upper)` for some of those names. Each end is a number, one for each
            value, or `None`. By default no load may drive its engine, the coupling and the
            weights do not turn negative, and an engine's parameters stay in their ranges.
        start, rtol, max_steps: As for `average`.
        observe: As for `average`, so that your function can use `average.observed`.
        keep_branch: Stop where engines would lock or unlock. By default the search follows them,
            if that raises the objective.
        optimizer: An optax optimiser. It sees variables and an objective that are scaled to be
            of order 1. The default is L-BFGS.
        max_iterations: The most steps. Where several loads vary, they first move together and
            then apart, and each of those stages may take so many.

    >>> pair = js.System(coupling=6e-5)
    >>> best = js.optimize(pair, "power", ["loads"], {"load1": (0, 3e-5)}, start="locked")
    >>> print(f"{best.loads[0]:.1e} {best.loads.sum():.2e} {best.value:.2e}", best.stopped)
    3.0e-05 8.42e-05 3.45e-06 bound
    """
    target = Objective(system, objective, vary, rtol, max_steps, observe)
    return search(target, start, bounds, keep_branch, optimizer, max_iterations)


@entry_point
def optimize_loads(
    system: Source,
    objective: str = "efficiency",
    start: str | State = "drifting",
    rtol: float = 1e-6,
    *,
    max_steps: int | None = None,
    bounds: Interval | None = None,
    fixed: Fixed = (),
    difference: float | bool | None = None,
    loads: ArrayLike | None = None,
    coupling: ArrayLike | None = None,
    optimizer: "Optimizer | None" = None,
    max_iterations: int = 200,
) -> Optimum:
    """Maximise the efficiency or the power over the loads, on the branch that `start` leads to.

    This is `optimize` with `vary="loads"` and `keep_branch=True`. It adds constraints between
    the loads, and batches of runs. The result's `best_system` has the best loads.

    Args:
        system: A `System`, or a `Rig` to work in SI units. Its loads are the first guess.
        objective: "efficiency" or "power".
        start, rtol, max_steps: As for `average`.
        bounds: The least and the greatest load, each a number, one per engine, or `None`. By
            default no load may drive its engine.
        fixed: Names of loads that keep their value, as ["load1"], or a mapping from such names
            to values.
        difference: A value of load2 − load1 to hold, or `True` to hold all differences.
        loads: Other first guesses, of shape (run, engine), to run as one batch.
        coupling: Values of K to run as one batch.
        optimizer: An optax optimiser. It sees loads in units of the stall load, and an objective
            of about 1. The default is L-BFGS.
        max_iterations: The most steps in each of the two stages.

    >>> best = js.optimize_loads(js.System(coupling=6e-5))
    >>> print(f"{best.loads.sum():.3e} {best.value:.5e} {best.stopped}")
    8.417e-05 2.63201e-04 optimum
    """
    target = Objective(system, objective, "loads", rtol, max_steps)
    named = None if bounds is None else {"loads": bounds}
    found = search(
        target, start, named, True, optimizer, max_iterations, fixed, difference, loads, coupling
    )
    return dataclasses.replace(found, system=system)


def search(
    target: Objective,
    start: str | State,
    bounds: Mapping[str, Interval] | None,
    keep_branch: bool,
    optimizer: "Optimizer | None",
    max_iterations: int,
    fixed: Fixed = (),
    difference: float | bool | None = None,
    loads: ArrayLike | None = None,
    coupling: ArrayLike | None = None,
) -> Optimum:
    """The search behind `optimize`, `optimize_loads` and the command."""
    variables, max_iterations = target.variables, whole_number("max_iterations", max_iterations)
    guesses, batched = variables.for_runs(loads, coupling)
    starts = _for_each_run(start, guesses["load"].shape)
    first, limits = constrained(variables, variables.gather(guesses), bounds, fixed, difference)

    sampler = Sampler(target, variables.scatter(first, guesses), limits, keep_branch)
    rule = UpdateRule(optimizer, sampler.traced)
    stages = _stages(sampler, limits)
    path, stopped = maximise(sampler.after, sampler.first(starts), stages, rule, max_iterations)

    found = _optimum(start, target, path, stopped)
    if (missed := np.flatnonzero(~found.reached & np.isfinite(found.value))).size:
        # Level 3 is the line in the user's program that called `optimize` or `optimize_loads`.
        warnings.warn(_how_to_reach(found, target, highest(path), missed), stacklevel=3)
    return found if batched else found.run(0)


def _for_each_run(start: str | State, shape: tuple[int, int]) -> str | State:
    _, engines = shape
    state = checked_start(start, engines).state
    return start if isinstance(start, str) else State(*(np.broadcast_to(x.T, shape) for x in state))


def _stages(sampler: Sampler, limits: Limits) -> list[Limits]:
    """The limits of each stage of the search, in scaled coordinates.

    On the locked branch the objective depends almost only on the total load. So the loads first
    move together, and then along the nearly level ridge of their differences.
    """
    lower, upper = sampler.scaling.point(limits.lower), sampler.scaling.point(limits.upper)
    loads = sampler.variables.belong_to("load") & (lower < upper)
    last = Limits(lower, upper, limits.together)
    if limits.together.any() or loads.sum(1).max() < 2:
        return [last]
    return [last._replace(together=loads), last]


def _optimum(
    start: str | State, objective: Objective, path: list[Sample], stopped: Reasons
) -> Optimum:
    variables, began = objective.variables, path[0].fault == ""
    parameters, best = highest(path).context

    def known(values: np.ndarray) -> np.ndarray:
        return np.where(began, values.T, np.nan).T

    def record(parameters: Parameters, found: Evaluation) -> dict[str, np.ndarray]:
        named = variables.named(variables.gather(parameters))
        values = {"loads": parameters["load"], "value": found.value} | named
        return {name: known(each) for name, each in values.items()}

    records, last = [record(*sample.context) for sample in path], record(parameters, best)
    fields = [(name, float, values.shape[1:]) for name, values in last.items()]
    history = np.recarray((len(path), len(began)), fields)
    for name in last:
        history[name] = [each[name] for each in records]
    reached, value_from_start = _from_start(objective, parameters, best, start)
    return Optimum(
        system=variables.source,
        value=last["value"],
        converged=np.isin(stopped, AT_MAXIMUM),
        stopped=stopped.astype(str),
        parameters={name: last[name] for name in variables.names},
        loads=last["loads"],
        coupling=np.array(parameters["coupling"]),
        regime=best.regime,
        omega=known(best.omega),
        state=jax.tree.map(known, best.final_state),
        reached=reached & began,
        value_from_start=known(value_from_start),
        history=history,
        objective=objective.name,
        start=start,
        _objective=objective,
    )


def _from_start(
    objective: Objective, parameters: Parameters, best: Evaluation, start: str | State
) -> tuple[Runs, Values]:
    """Whether a start leads to the best motion, and the objective of the one that it leads to."""
    found = objective.evaluate(parameters, _for_each_run(start, best.omega.shape))
    close = abs(found.omega - best.omega) <= _AGREEMENT * objective.options.rtol * abs(best.omega)
    return close.all(1) & (found.regime == best.regime) & ~found.unstable, found.value


def _how_to_reach(found: Optimum, objective: Objective, best: Sample, missed: np.ndarray) -> str:
    run = missed[[np.argmax(found.value[missed])]]
    parameters = of_runs(best.context.parameters, run)
    motion = jax.tree.map(lambda values: values[run], best.context.evaluation)
    instead = objective.evaluate(parameters, _for_each_run(found.start, motion.omega.shape))
    outcome = _OUTCOMES[Regime(instead.regime.item())]
    if instead.regime != Regime.FAILED and not instead.converged:
        outcome = "the motion does not converge"
    start = f"the {found.start} start" if isinstance(found.start, str) else "the given start"
    runs = f" in {len(missed)} of {len(found.value)} runs" if len(found.value) > 1 else ""
    remedy = "Start from the optimum's state"
    for name in STARTS:
        other = not (isinstance(found.start, str) and name == found.start)
        if other and _from_start(objective, parameters, motion, name)[0].all():
            remedy = f"Use the {name} start or the optimum's state"
    return (
        f"{start} does not reach the optimum{runs}: {outcome}, and the {objective.name} is "
        f"{instead.value.item():.3g} in place of {motion.value.item():.3g}. {remedy}, or follow "
        "the search's path while the engines run."
    )
