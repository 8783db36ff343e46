"""Find the loads that give the most efficiency or power."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import theory
from ..ensemble.chunks import evaluate
from ..ensemble.family import Family, family_of
from ..ensemble.grid import in_units
from ..ensemble.kernel import Columns, Settings
from ..ensemble.sweep import checked_settings
from ..model.checks import InputError, one_of, real_array, real_number, whole_number
from ..model.engine import show
from ..model.starts import Start, checked_start, given, resolve_start
from ..model.system import State, System
from ..solve.average import average
from ..solve.verdict import Regime
from .ascent import Limits, Sample, climb, where

_FEW_ENGINES = 8  # up to here one tangent per load is quicker than reverse mode


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The best loads that were found. With many runs, the run is the first axis of each array.

    Attributes:
        loads: The best loads. NaN for a run whose start does not turn.
        value: The efficiency or power there.
        converged: Whether that is a maximum within the bounds.
        stopped: Why the run ended: "optimum", "bound", "edge of locking", "edge of stalling",
            "no progress", "iteration limit", or "unsettled motion".
        regime: The branch that the run kept to, as a `Regime`.
        history: A record array over iterations, with the fields `loads` and `value`.
        objective: "efficiency" or "power".
        coupling: Each run's coupling.
        formula_total_load: The quasilinear theory's best total load; NaN in the lag model.
        formula_value: The theory's efficiency or power at that load.
        system: The system or rig that was given.
        start: The start that was given.
    """

    loads: np.ndarray
    value: Any
    converged: Any
    stopped: Any
    regime: Any
    history: np.recarray
    objective: str
    coupling: Any
    formula_total_load: float
    formula_value: float
    system: Any
    start: Any

    def __repr__(self) -> str:
        return (
            f"Optimum({self.objective}={show(np.asarray(self.value))}, loads={show(self.loads)}, "
            f"stopped={np.asarray(self.stopped).tolist()!r})"
        )


def optimize_loads(
    system: Any,
    objective: str = "efficiency",
    start: str | State = "drifting",
    rtol: float = 1e-6,
    *,
    max_steps: int | None = None,
    bounds: tuple[Any, Any] | None = None,
    fixed: Any = (),
    difference: Any = None,
    loads: Any = None,
    coupling: Any = None,
    optimizer: Any = None,
    max_iterations: int = 200,
) -> Optimum:
    """Maximise the efficiency or the power over the loads, on the branch that `start` reaches.

    On the locked branch the objective depends almost only on the total load. So the search
    first moves all loads together, and then along the nearly level ridge of their differences.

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
        max_iterations: The most evaluations in each of the two stages.

    >>> best = js.optimize_loads(js.System(coupling=6e-5))
    >>> print(f"{best.loads.sum():.3e} {best.value:.5e} {best.stopped}")
    8.417e-05 2.63201e-04 optimum
    """
    settings, family = checked_settings(rtol, max_steps), family_of(system)
    one_of("objective", objective, theory.OBJECTIVES)
    if objective == "efficiency" and family.model == "lag":
        raise InputError("the lag model defines no heat flux, and so has no efficiency; use the objective 'power'")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer must be an optax optimiser such as optax.adam(0.02), got {optimizer!r}")
    max_iterations = whole_number("max_iterations", max_iterations)
    guesses, couplings, batched = _runs(family, loads, coupling)
    problem = _Problem(family, objective, couplings, settings)
    guesses, lower, upper = _limits(family, guesses, problem.direction, bounds, fixed, difference)
    problem.scale = np.mean(abs(problem.drive)) * problem.units.torque

    path = [problem.first_sample(guesses / problem.scale, checked_start(start, family.engines))]
    origin = path[0]
    several = (lower < upper).sum(1).max() > 1
    for rigid in (True, False) if several and difference in (None, False) else (True,):
        limits = Limits(lower / problem.scale, upper / problem.scale, rigid)
        visited, stopped = climb(
            problem.sample,
            _best(path),
            limits,
            optimizer or _default_optimizer(),
            _LOSSES[objective],
            problem.context,
            max_iterations,
            downhill_allowed=optimizer is not None,
        )
        path += visited

    def shaped(values: np.ndarray, axis: int = 0) -> Any:
        return values if batched else np.take(values, 0, axis)

    def in_user_units(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        known = np.where(origin.fault == "", 1, np.nan)
        return known[:, None] * sample.point * problem.scale, known * sample.value * problem.worth * problem.unit

    history = np.recarray((len(path), len(couplings)), [("loads", float, (family.engines,)), ("value", float)])
    history["loads"], history["value"] = zip(*map(in_user_units, path), strict=True)
    best_loads, best_value = in_user_units(_best(path))
    return Optimum(
        shaped(best_loads),
        shaped(best_value),
        shaped(np.isin(stopped, ("optimum", "bound"))),
        shaped(stopped.astype(str)),
        shaped(problem.branch["regime"]),
        shaped(history, 1),
        objective,
        shaped(couplings),
        *problem.formula(),
        system,
        start,
    )


@functools.cache
def _default_optimizer() -> Any:
    import optax

    # The search shortens steps itself, and knows where the branch ends.
    return optax.lbfgs(linesearch=None)


def _best(path: list[Sample]) -> Sample:
    """Each run's highest point. Among those that noise cannot tell apart, the latest."""
    best, top = path[0], np.max([sample.value for sample in path], axis=0)
    for sample in path[1:]:
        best = where(sample.value >= top - 2 * sample.noise, sample, best)
    return best


def _runs(family: Family, loads: Any, coupling: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each run's first guess and coupling, and whether a batch was asked for."""
    guesses = real_array("loads", family.defaults["load"] if loads is None else loads)
    couplings = real_array("coupling", family.defaults["coupling"] if coupling is None else coupling)
    if guesses.ndim not in (1, 2) or guesses.shape[-1] != family.engines or not guesses.size:
        raise InputError(f"loads must have shape (run, {family.engines}), got shape {guesses.shape}")
    if couplings.ndim > 1 or not couplings.size:
        raise InputError(f"coupling must be a number or a list of numbers, got shape {couplings.shape}")
    try:
        runs = np.broadcast_shapes(guesses.shape[:-1], couplings.shape)
    except ValueError:
        raise InputError(
            f"loads and coupling are paired run by run, but have {len(guesses)} and {len(couplings)} runs"
        ) from None
    shape = runs or (1,)
    return np.broadcast_to(guesses, (*shape, family.engines)), np.broadcast_to(couplings, shape), bool(runs)


def _limits(
    family: Family, guesses: np.ndarray, direction: np.ndarray, bounds: Any, fixed: Any, difference: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """First guesses that obey every constraint, and bounds, which coincide for a fixed load."""
    lower, upper = np.where(direction < 0, -np.inf, 0.0), np.where(direction < 0, 0.0, np.inf)
    if bounds is not None:
        if not isinstance(bounds, (tuple, list, np.ndarray)) or len(bounds) != 2:
            raise InputError(f"bounds must be (lower, upper), got {bounds!r}")
        lower, upper = (usual if end is None else real_array("bounds", end, finite=False) for end, usual in zip(bounds, (lower, upper), strict=True))
        if {lower.shape, upper.shape} - {(), (family.engines,)}:
            raise InputError(f"each of the bounds must be a number or {family.engines} numbers")
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise InputError(f"impossible bounds: the lower, {show(lower)}, must not exceed the upper, {show(upper)}")
    guesses, lower, upper = (np.array(x) for x in np.broadcast_arrays(guesses, lower, upper))
    for name in [fixed] if isinstance(fixed, str) else fixed:
        base, engine = family.split(str(name))
        if base != "load" or engine is None:
            raise InputError(f"fixed takes names such as 'load1', got {name!r}")
        if isinstance(fixed, Mapping):
            guesses[:, engine] = real_number(name, fixed[name])
        if bounds is not None and np.any((guesses < lower)[:, engine] | (guesses > upper)[:, engine]):
            raise InputError(f"impossible bounds: the fixed {name} lies outside them")
        lower[:, engine] = upper[:, engine] = guesses[:, engine]
    if not (lower < upper).any():
        raise InputError("the bounds and fixed loads leave no load free to optimise")
    if difference is None or difference is False:
        return np.clip(guesses, lower, upper), lower, upper

    if (lower == upper).any():
        raise InputError("a fixed difference together with a fixed load leaves no load free to optimise")
    if difference is not True:
        if family.engines != 2:
            raise InputError("a value of difference is for a pair; use difference=True to hold all differences")
        guesses = guesses.mean(1, keepdims=True) + real_number("difference", difference) * np.array([-0.5, 0.5])
    least, most = (lower - guesses).max(1), (upper - guesses).min(1)
    if (least > most).any():
        raise InputError("impossible bounds: no loads within them have the fixed difference")
    return guesses + np.clip(0, least, most)[:, None], lower, upper


def _loss(objective: str, point: Any, context: Any) -> Any:
    """The scaled objective, negated, as a JAX function for optimisers that search along a line."""
    system, state, scale, worth, rtol = context
    result = average(eqx.tree_at(lambda s: s.loads, system, point * scale), state, rtol)
    return jnp.where(result.regime < Regime.STALLED.value, -getattr(result, objective) / worth, jnp.inf)


_LOSSES = {objective: functools.partial(_loss, objective) for objective in theory.OBJECTIVES}


class _Problem:
    """The objective of each run, as a function of its scaled loads."""

    scale: float  # a typical stall load, in the user's units
    worth: np.ndarray  # each run's typical objective, dimensionless
    branch: Columns  # the results at the first guesses

    def __init__(self, family: Family, objective: str, couplings: np.ndarray, settings: Settings) -> None:
        self.family, self.objective, self.settings = family, objective, dataclasses.replace(settings, gradients=("load",))
        self.system, self.units = family.system()
        self.couplings = couplings / self.units.torque
        self.unit = self.units.of("power" if objective == "power" else "")
        self.free = np.broadcast_to(self.system.engine.free_speed(0.0), family.engines)
        self.drive = self.free * np.asarray(self.system.engine.damping(0.0))
        self.direction = np.sign(self.drive)
        if not self.drive.any():
            raise InputError("the engines cannot turn without a temperature difference, but delta_t is 0")

    def first_sample(self, points: np.ndarray, start: Start) -> Sample:
        every = np.ones(len(points), bool)
        self.branch = self._evaluate(points, in_units(start, self.units), every)
        power = np.sum(self.drive * self.free) / 4
        self.worth = power / (abs(self.branch["heat"]) if self.objective == "efficiency" else every)
        sample = self._sample(points, self.branch)
        if (sample.fault != "").all():
            unsettled = (sample.fault == "unsettled motion").all()
            raise InputError(
                "the motion at the starting loads did not converge; raise max_steps, or start elsewhere"
                if unsettled
                else f"an engine cannot turn at the starting loads, {show(points[0] * self.scale)}: it stalls or "
                "runs backwards. Lower the loads or their lower bound, or raise delta_t."
            )
        return sample

    def sample(self, points: np.ndarray, here: Sample, wanted: np.ndarray) -> Sample:
        """The objective at new points, each reached from the state in which `here` ended."""
        start = given(State(*(part[wanted].T for part in here.extra)))
        columns = {name: column.copy() for name, column in self.branch.items()}
        for name, column in self._evaluate(points, start, wanted).items():
            columns[name][..., wanted] = column
        return self._sample(points, columns)

    def _sample(self, points: np.ndarray, columns: Columns) -> Sample:
        value = columns[self.objective] / self.worth
        # Times N, a step of 1/8 of the gradient lands on the top of the quasilinear parabola.
        slope = columns[f"d_{self.objective}_d_load"] * self.scale / self.units.torque / self.worth
        gradient = self.family.engines * slope.T
        # Uncoupled engines have no branches: they pass through equal speeds freely.
        regrouped = (columns["cluster"] != self.branch["cluster"]).any(0) & (self.couplings != 0)
        backwards = (self.direction @ np.nan_to_num(columns["omega"])) < 0
        fault = np.select(
            [
                (columns["regime"] >= Regime.STALLED) | backwards,
                regrouped,
                ~columns["converged"] | ~np.isfinite(gradient).all(1),
            ],
            ["edge of stalling", "edge of locking", "unsettled motion"],
            "",
        ).astype(object)
        noise = np.nan_to_num(columns["error"] * abs(value)) + 1e-14
        state = State(columns["final_theta"].T, columns["final_omega"].T)
        return Sample(points, np.nan_to_num(value), noise, np.nan_to_num(gradient), 4 * columns["gradient_error"], fault, state)

    def _evaluate(self, points: np.ndarray, start: Start, wanted: np.ndarray) -> Columns:
        batch, _ = self.family.batch({}, int(wanted.sum()))
        batch = batch._replace(loads=points[wanted].T * self.scale / self.units.torque, coupling=self.couplings[None, wanted])
        if batch.engines <= _FEW_ENGINES:
            return evaluate(batch, start, self.settings)
        # For many engines, reverse mode through each run's locked orbit is far cheaper.
        columns = evaluate(batch, start, dataclasses.replace(self.settings, gradients=()))
        states = jax.device_get(resolve_start(batch, start))
        slopes = []
        for run, coupling in enumerate(batch.coupling[0]):
            system = eqx.tree_at(lambda s: s.coupling, self.system, coupling)
            context = system, State(*(part[:, run] for part in states)), 1.0, -1.0, self.settings.rtol
            slopes.append(jax.grad(_LOSSES[self.objective])(batch.loads[:, run], context))
        return columns | {f"d_{self.objective}_d_load": np.array(slopes).T, "gradient_error": 10 * columns["error"]}

    def context(self, here: Sample) -> tuple[System, State, Any, Any, Any]:
        """The arguments of `_loss` for every run."""
        runs = len(self.couplings)
        system = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (runs, *np.shape(leaf))), self.system)
        scale, rtol = np.full((2, runs), [[self.scale / self.units.torque], [self.settings.rtol]])
        return eqx.tree_at(lambda s: s.coupling, system, self.couplings), here.extra, scale, self.worth, rtol

    def formula(self) -> tuple[float, float]:
        """The quasilinear theory's best total load and value, in the user's units."""
        if self.family.model == "lag":
            return np.nan, np.nan
        total, value = _formula(self.system, self.objective)
        return float(total * self.units.torque), float(value * self.unit)


@functools.partial(jax.jit, static_argnums=1)
def _formula(system: System, objective: str) -> tuple[Any, Any]:
    engines = len(system.loads)
    total = theory.optimal_total_load(system.engine, engines, objective)
    shared = System(jnp.full(engines, total / engines), engine=system.engine)
    return total, getattr(theory, objective)(shared)
