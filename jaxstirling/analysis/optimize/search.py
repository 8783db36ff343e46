"""Find the values of any parameters that maximise an objective.

`search` turns a request into a problem for `ascent.maximise`, and its path into an `Optimum`. It
imitates an experimenter who turns the knobs of running engines: each simulation starts from the
state in which the last accepted one ended, and so the search follows one branch of motions.
"""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from ..._checks import InputError, whole_number
from ...model.arrays import NumPyOrJax, show
from ...model.observer import ObserveFunction
from ...model.starts import STARTS, checked_start
from ...model.state import State
from ...runtime.entry import entry_point
from ...solve.averaging.regime import Regime
from ...solve.results import Average
from ..regimes import turns
from .ascent import AT_MAXIMUM, Optimizer, Reasons, Sample, UpdateRule, highest, maximise
from .constraints import Fixed, Interval, Limits, constrained
from .objective import Evaluation, Function, Objective
from .optimum import Optimum
from .scaling import scaling_of, stall_torques
from .unknowns import Parameters, Points, Runs, Source, of_runs, with_runs

_ROUNDING = 1e-14  # This is the relative rounding of an objective that sums a few dozen terms.
# A speed is predicted to change by at most this share, because its derivative grows without bound
# next to a bifurcation.
_LARGEST_PREDICTION = 0.5
# Two runs have found the same motion if their speeds agree within ten times their tolerance.
_AGREEMENT = 10
_OUTCOMES = {
    Regime.LOCKED: "the engines end in another locked motion",
    Regime.DRIFTING: "the engines drift",
    Regime.STALLED: "an engine stalls",
    Regime.FAILED: "the engines leave the model's range",
}
_CANNOT_BEGIN = {
    "unsettled motion": "the motion at the first guess, {}, did not converge; raise max_steps, or "
    "start elsewhere",
    "edge of stability": "the motion at the first guess, {}, is unstable or chaotic, so it has no "
    "gradient; make the engines differ a little, or start elsewhere",
    "undefined objective": "the objective or its gradient is not finite at the first guess, {}",
}
_CANNOT_TURN = (
    "an engine cannot turn at the first guess, {}: it stalls or runs backwards. Lower the loads or "
    "their lower bound, or raise delta_t."
)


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

    sampler = _Sampler(target, variables.scatter(first, guesses), limits, keep_branch)
    rule = UpdateRule(optimizer, sampler.traced)
    stages = sampler.stages()
    path, stopped = maximise(sampler.after, sampler.first(starts), stages, rule, max_iterations)

    best = highest(path).context
    restarted = target.evaluate(best.parameters, starts)
    found = _optimum(target, start, path, stopped, restarted)
    if (missed := np.flatnonzero(~found.reached & np.isfinite(found.value))).size:
        # Level 4 is the user's line, above `optimize` and the wrapper of an entry point.
        warnings.warn(_how_to_reach(target, start, best, restarted, missed), stacklevel=4)
    return found if batched else found.run(0)


def _for_each_run(start: str | State, shape: tuple[int, int]) -> str | State:
    _, engines = shape
    state = checked_start(start, engines).state
    return start if isinstance(start, str) else State(*(np.broadcast_to(x.T, shape) for x in state))


class _Sampler:
    """The objective as the ascent sees it: in scaled coordinates, and with its usable points known.

    The context of each `Sample` is the `Evaluation` that it was made from.
    """

    def __init__(
        self, objective: Objective, guesses: Parameters, limits: Limits, keep_branch: bool
    ) -> None:
        self.objective, self.variables = objective, objective.variables
        self.guesses, self.limits, self.keep_branch = guesses, limits, keep_branch
        variables, family = self.variables, self.variables.family
        guess, lower, upper = variables.gather(guesses)[0], limits.lower.min(0), limits.upper.max(0)
        self.scaling = scaling_of(variables, guess, lower, upper, bool(limits.together.any()))
        # One engine's own parameter moves only that engine's share of the objective.
        self.shares = np.array(
            [1 if index is None else 1 / family.engines for _, index in variables.entries]
        )
        self.sense = np.sign(stall_torques(family))

    def stages(self) -> list[Limits]:
        """The limits of each stage of the search, in scaled coordinates.

        On the locked branch the objective depends almost only on the total load. So the loads first
        move together, and then along the nearly level ridge of their differences.
        """
        lower, upper = self.scaling.point(self.limits.lower), self.scaling.point(self.limits.upper)
        loads = self.variables.belong_to("load") & (lower < upper)
        last = Limits(lower, upper, self.limits.together)
        if last.together.any() or loads.sum(1).max() < 2:
            return [last]
        return [last._replace(together=loads), last]

    def first(self, start: str | State) -> Sample:
        """The objective at the first guesses, from the user's start."""
        values = self.variables.gather(self.guesses)
        found = self.objective.evaluate(self.guesses, start)
        sample = self._sample(self.scaling.point(values), found, found.motion)
        if (sample.fault != "").all():
            named = self.variables.named(values[0])
            shown = ", ".join(f"{name}={show(np.asarray(x))}" for name, x in named.items())
            raise InputError(_CANNOT_BEGIN.get(sample.fault[0], _CANNOT_TURN).format(shown))
        return sample

    def after(self, points: Points, here: Sample, wanted: Runs) -> Sample:
        """The objective of the `wanted` runs at new points. The others keep their last."""
        # Scaling and back may carry a value past its bound by rounding.
        values = np.clip(self.scaling.values(points), self.limits.lower, self.limits.upper)
        parameters, before = self.variables.scatter(values, self.guesses), here.context
        # The speeds start where their derivatives predict. That shortens the transient, and
        # imitates a slow change of the parameters.
        step = values - self.variables.gather(before.parameters)
        change = np.einsum("rev,rv->re", np.nan_to_num(before.speed_gradient), step)
        most = _LARGEST_PREDICTION * abs(before.motion.omega)
        theta, omega = before.motion.final_state
        start = State(theta, omega + np.clip(change, -most, most))
        found = self.objective.evaluate(of_runs(parameters, wanted), of_runs(start, wanted))
        return self._sample(points, with_runs(before, wanted, found), before.motion)

    def traced(self, point: Float[Array, " variable"], before: Evaluation) -> Float[Array, ""]:
        """One run's objective as a JAX function, for optimisers that search along a line."""
        parameters = self.variables.scatter(self.scaling.values(point), before.parameters)
        value, result = self.objective.at(parameters, before.motion.final_state)
        return jnp.where(turns(result.regime) & result.converged, value, -jnp.inf)

    def _sample(self, points: Points, found: Evaluation, before: Average) -> Sample:
        def finite(values: NumPyOrJax) -> np.ndarray:
            return np.where(np.isfinite(values), values, 0)

        motion, value, size = found.motion, finite(found.value), finite(found.size)
        # Uncoupled engines have no branches: they pass through equal speeds freely.
        regrouped = (motion.cluster != before.cluster).any(1) & (found.parameters["coupling"] != 0)
        left_branch = regrouped & self.keep_branch
        backwards = np.nan_to_num(motion.omega) @ self.sense < 0
        # A derivative is NaN if it has not settled. On a locked orbit it always settles, so there
        # a NaN comes from the objective itself.
        has_gradient = np.isfinite(found.gradient).all(1)
        conditions, faults = zip(
            (motion.regime == Regime.FAILED, "edge of the model"),
            # An engine that falls out of lock may well go on to stall.
            (left_branch & (before.regime == Regime.LOCKED), "edge of locking"),
            (~turns(motion.regime) | backwards, "edge of stalling"),
            (left_branch, "edge of locking"),
            (motion.unstable, "edge of stability"),
            (~motion.converged, "unsettled motion"),
            (~np.isfinite(found.value), "undefined objective"),
            (~has_gradient & (motion.regime == Regime.LOCKED), "undefined objective"),
            (~has_gradient, "unsettled motion"),
            strict=True,
        )
        return Sample(
            point=points,
            value=value,
            noise=finite(motion.error) * size + _ROUNDING * abs(value),
            gradient=finite(found.gradient) * self.scaling.slope(points),
            error=finite(motion.error),
            gradient_error=finite(motion.gradient_error),
            size=size[:, None] * self.shares,
            fault=np.select(conditions, faults, "").astype(object),
            edge=np.where(regrouped, "edge of locking", "").astype(object),
            context=found,
        )


def _optimum(
    objective: Objective,
    start: str | State,
    path: list[Sample],
    stopped: Reasons,
    restarted: Evaluation,
) -> Optimum:
    """The result of all runs. `restarted` is what `start` leads to at their best points."""
    variables, began, best = objective.variables, path[0].fault == "", highest(path).context

    def known(values: np.ndarray) -> np.ndarray:
        return np.where(began, values.T, np.nan).T

    def record(found: Evaluation) -> dict[str, np.ndarray]:
        named = variables.named(variables.gather(found.parameters))
        values = {"loads": found.parameters["load"], "value": found.value} | named
        return {name: known(each) for name, each in values.items()}

    records, last = [record(sample.context) for sample in path], record(best)
    fields = [(name, float, values.shape[1:]) for name, values in last.items()]
    history = np.recarray((len(path), len(began)), fields)
    for name in last:
        history[name] = [each[name] for each in records]
    return Optimum(
        system=variables.source,
        value=last["value"],
        converged=np.isin(stopped, AT_MAXIMUM),
        stopped=stopped.astype(str),
        parameters={name: last[name] for name in variables.names},
        loads=last["loads"],
        coupling=np.array(best.parameters["coupling"]),
        regime=best.motion.regime,
        omega=known(best.motion.omega),
        state=jax.tree.map(known, best.motion.final_state),
        reached=began & _same_motion(restarted.motion, best.motion),
        value_from_start=known(restarted.value),
        history=history,
        objective=objective.name,
        start=start,
        _objective=objective,
    )


def _same_motion(found: Average, best: Average) -> Bool[NumPyOrJax, " run"]:
    close = abs(found.omega - best.omega) <= _AGREEMENT * best.rtol[:, None] * abs(best.omega)
    return close.all(1) & (found.regime == best.regime) & ~found.unstable


def _how_to_reach(
    objective: Objective,
    start: str | State,
    best: Evaluation,
    restarted: Evaluation,
    missed: np.ndarray,
) -> str:
    """The warning for the best of the runs whose optimum `start` has missed."""
    runs = f" in {len(missed)} of {len(best.value)} runs" if len(best.value) > 1 else ""
    best, instead = of_runs((best, restarted), missed[[np.argmax(best.value[missed])]])
    outcome = _OUTCOMES[Regime(instead.motion.regime.item())]
    if instead.motion.regime != Regime.FAILED and not instead.motion.converged:
        outcome = "the motion does not converge"
    tried = start if isinstance(start, str) else "given"
    remedy = "Start from the optimum's state"
    for name in STARTS:
        if name != tried and _same_motion(
            objective.evaluate(best.parameters, name).motion, best.motion
        ):
            remedy = f"Use the {name} start or the optimum's state"
    return (
        f"the {tried} start does not reach the optimum{runs}: {outcome}, and the {objective.name} "
        f"is {instead.value.item():.3g} in place of {best.value.item():.3g}. {remedy}, or follow "
        "the search's path while the engines run."
    )
