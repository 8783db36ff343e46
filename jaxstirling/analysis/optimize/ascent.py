"""Climb an objective f(x) within bounds, and over usable points only.

This is a projected quasi-Newton method with a trust radius. Each iteration does the following:

1. It projects ∇f onto the directions that the bounds leave free, and stops if the rest vanishes.
2. An optax optimiser, by default L-BFGS, proposes a step, which is cut to the trust radius.
3. If the step lowers f, or reaches a point that is not usable, such as one where an engine stalls,
   the radius shrinks and the step is tried again. Otherwise it is taken, and the radius grows.

A vanishing gradient is no proof of a maximum: at K = 0 the efficiency has a minimum. So the
curvature is measured there, and unless it is clearly negative, the search looks further afield.

The loop is written out because library optimisers have no notion of unusable points: SciPy's
L-BFGS-B reports success as soon as it meets one. It also advances many runs together, so that the
solver gets them as one batch. Arrays have the run as their first axis, and x is of order 1.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Shaped

from ..._checks import InputError
from ...runtime.progress import report
from ...runtime.threads import interruptible
from .constraints import Limits
from .unknowns import Points, Runs, Values

if TYPE_CHECKING:
    import optax

Reasons: TypeAlias = Shaped[np.ndarray, " run"]  # of text; "" for none
Optimizer: TypeAlias = "optax.GradientTransformation"
# The objective of one run at a point, given that run's context. Only a line search calls it.
Function: TypeAlias = Callable[[Float[Array, " variable"], PyTree], Float[Array, ""]]

# The trust radius. The best load is about 0.5 and stall comes at about 0.8, so the longest step
# cannot jump from the one past the other. The shortest is about the default accuracy.
_LONGEST_STEP = 0.15
_SHORTEST_STEP = 2e-6
_GROWTH = 4  # A good step lengthens the radius by as much as two failed steps shorten it.
# A failed step is cut to between these shares, as in Dennis and Schnabel's line search.
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.5
# A gradient counts as zero below this share of the objective's size. With the curvature 8 of the
# quasilinear parabola 4x(1 − x), the load is then right to 1e-6.
_LEVEL = 1e-5
# A user's optimiser gets a looser limit, because a first-order method would take thousands of
# steps to climb the last 1e-6 of a ridge.
_LEVEL_FIRST_ORDER = 3e-4
_STEEPEST = 4  # This is the parabola's slope at its foot. A gradient's error is relative to it.
# A gradient also counts as zero below this share of the largest one along the path. With a larger
# share, the narrow valley of a stiff penalty would pass for a maximum.
_VANISHED = 1e-9
# L-BFGS needs two steps to learn a narrow valley's direction, so only a third that is shorter than
# `_SHORTEST_STEP` shows that it has arrived.
_SHORT_STEPS = 3
# The curvature is measured over this distance. That is long enough to lift the faint curvature
# along the ridge of the loads, 8e-4, above the error of the gradients.
_PROBE = 0.02
# Up to this many variables the whole Hessian is measured, and beyond that its extreme directions.
_MOST_PROBES = 8
# The steps of a walk away from a doubtful point. The first are short, so as not to pass over a
# narrow peak. Together they change a parameter about a hundredfold.
_STRIDES = (_PROBE, 2 * _PROBE, 4 * _PROBE, *[_LONGEST_STEP] * 7)

AT_MAXIMUM = ("optimum", "bound")  # the reasons for stopping that count as converged


class Sample(NamedTuple):
    """The objective at a point."""

    point: Points
    value: Values
    noise: Values  # the absolute error of `value`
    gradient: Points
    error: Values  # the relative error of the averages
    gradient_error: Values  # the relative error of their derivatives
    size: Points  # how much of the objective each variable acts on
    fault: Reasons  # why the point is not usable
    edge: Reasons  # the edge that the step to a usable point has crossed
    context: PyTree  # what the next sample needs in order to go on from this one

    def gradient_noise(self) -> Points:
        """The absolute error of `gradient`."""
        return _STEEPEST * self.gradient_error[:, None] * self.size

    def typical(self) -> Values:
        """The height of a parabola 4x(1 − x) of about this size and slope."""
        return np.maximum(self.size.min(1), abs(self.gradient).max(1) / _STEEPEST)

    def least_slope(self, share: float = _LEVEL) -> Points:
        """The size below which each entry of `gradient` counts as zero."""
        return share * self.size + self.gradient_noise()


# Samples some of the runs at new points, going on from an earlier sample.
SampleAt: TypeAlias = Callable[[Points, Sample, Runs], Sample]


class Position(NamedTuple):
    """What an optimiser is told about where each run stands."""

    point: Points
    value: Values
    gradient: Points
    typical: Values  # the optimiser sees the objective in units of this
    context: PyTree


class UpdateRule:
    """An optimiser, with the memory of each run. `None` stands for L-BFGS.

    Attributes:
        monotone: Whether every step is meant to climb. Momentum and noise may lead downhill.
    """

    def __init__(self, optimizer: "Optimizer | None", function: Function) -> None:
        if optimizer is not None and not all(hasattr(optimizer, x) for x in ("init", "update")):
            raise InputError(
                f"optimizer must be an optax optimiser such as optax.adam(0.02), got {optimizer!r}"
            )
        self.monotone, self._memory = optimizer is None, None
        self._init, self._update = _lbfgs() if optimizer is None else _batched(optimizer, function)

    @interruptible
    def propose(self, position: Position, wanted: Runs, restart: Runs) -> Points:
        """The next step of the `wanted` runs. Those that `restart` forget their past first."""
        # Optax mixes its integer counters with floats.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            try:
                memory = self._init(position.point) if self._memory is None else self._memory
                step, self._memory = self._update(memory, position, wanted, restart)
            except (TypeError, AttributeError) as error:
                if self.monotone:
                    raise
                raise InputError(
                    "optimizer must work on a plain array, and need no more than the objective's "
                    f"gradient, its value or a function that jax.jit can trace: {error}"
                ) from error
        return np.asarray(step)


@functools.cache
def _lbfgs() -> tuple[Callable, Callable]:
    import optax

    # Optax's line search is left out, because the ascent shortens the steps itself.
    return _batched(optax.lbfgs(linesearch=None), None)


def _batched(optimizer: Optimizer, function: Function | None) -> tuple[Callable, Callable]:
    """The optimiser's `init` and `update`, mapped over runs and compiled."""
    import optax

    def choose(condition: Array, yes: PyTree, no: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)

    def update(memory: PyTree, at: Position, wanted: Array, restart: Array) -> PyTree:
        # Optax minimises.
        factor, memory = -1 / at.typical, choose(restart, optimizer.init(at.point), memory)
        extras = {"value": factor * at.value, "grad": factor * at.gradient}
        if function is not None:
            extras["value_fn"] = lambda point: factor * function(point, at.context)
        step, advanced = optax.with_extra_args_support(optimizer).update(
            factor * at.gradient, memory, at.point, **extras
        )
        return step, choose(wanted, advanced, memory)

    return jax.jit(jax.vmap(optimizer.init)), jax.jit(jax.vmap(update))


def select(condition: Runs, yes: PyTree, no: PyTree) -> PyTree:
    """Select between two trees, run by run."""
    return jax.tree.map(
        lambda a, b: np.where(condition.reshape(-1, *[1] * (np.ndim(a) - 1)), a, b), yes, no
    )


def highest(path: list[Sample]) -> Sample:
    """Each run's highest point. Among those that noise cannot tell apart, the latest."""
    best, top = path[0], np.max([sample.value for sample in path], axis=0)
    for sample in path[1:]:
        best = select(sample.value >= top - 2 * sample.noise, sample, best)
    return best


def maximise(
    sample_at: SampleAt,
    first: Sample,
    stages: list[Limits],
    rule: UpdateRule,
    most_iterations: int,
) -> tuple[list[Sample], Reasons]:
    """Climb within each stage's limits in turn. Returns the path, and why each run stopped."""
    *earlier, limits = stages
    path = [first]
    for stage in earlier:
        path += _climb(sample_at, path, first.fault, stage, rule, most_iterations)[0]
    stopped, end = first.fault, len(path) + most_iterations
    while (going := stopped == "").any():
        visited, stopped = _climb(sample_at, path, stopped, limits, rule, end - len(path))
        path += visited
        stationary = going & np.isin(stopped, AT_MAXIMUM)
        higher, found = _higher_ground(sample_at, highest(path), limits, stationary)
        # A run that has found higher ground climbs on from there, if it has iterations left.
        stopped = np.where(found, "" if len(path) < end else "iteration limit", stopped)
        if found.any() and len(path) < end:
            path.append(higher)
    return path, stopped


def _climb(
    sample_at: SampleAt,
    before: list[Sample],
    stopped: Reasons,
    limits: Limits,
    rule: UpdateRule,
    most_iterations: int,
) -> tuple[list[Sample], Reasons]:
    """Take the runs that have not `stopped` from their highest points to stationary ones."""
    here, path, runs = highest(before), [], len(stopped)
    typical = np.where(here.typical() > 0, here.typical(), 1)
    largest = np.max([sample.typical() for sample in before], axis=0)
    step, radius = np.zeros_like(here.point), np.full(runs, _LONGEST_STEP)
    retry, restart = np.zeros(runs, bool), np.ones(runs, bool)
    obstacle = np.full(runs, "", object)  # the fault that last shortened a step
    short_steps = np.zeros(runs, int)
    gradient, held = limits.projected(here.point, here.gradient)

    for iteration in range(most_iterations + 1):
        report(doing=f"iteration {iteration + 1}")
        # Stop the runs whose gradient vanishes, or whose radius has shrunk to nothing.
        cornered = radius < _SHORTEST_STEP
        arrived = (cornered | (short_steps >= _SHORT_STEPS)) & (obstacle == "")
        level = _is_level(gradient, here, rule, np.where(arrived, largest, 0))
        stopped = np.select(
            [stopped != "", level & held.any(1), level, cornered & (obstacle == ""), cornered],
            [stopped, "bound", "optimum", "no progress", obstacle],
            "",
        )
        going = stopped == ""
        if not going.any() or iteration == most_iterations:
            break

        # A run whose last step failed tries the same direction again, within its shorter radius.
        position = Position(here.point, here.value, gradient, typical, here.context)
        step = select(retry, step, _proposal(rule, position, going & ~retry, restart))
        length = abs(step).max(1)
        step = step * np.minimum(1, radius / np.where(length > 0, length, np.inf))[:, None]
        length = np.minimum(length, radius)

        trial = sample_at(limits.moved(here.point, step), here, going)
        worse = trial.value < here.value - here.noise - trial.noise
        # Crossing an edge counts as a fault unless it raises the objective.
        fault = np.where((trial.fault == "") & (trial.value <= here.value), trial.edge, trial.fault)
        accepted = going & (fault == "") & ~(worse & rule.monotone)
        # Next to an edge the radius stays short, so that the runs close in on it by halves.
        obstacle = np.where(accepted & ((length < radius) | (trial.edge != "")), "", obstacle)
        obstacle = np.where(going & (fault != ""), fault, obstacle)
        longer = np.where(obstacle == "", np.minimum(_GROWTH * radius, _LONGEST_STEP), radius)
        share = np.where(fault == "", _share_to_the_top(here, trial), _MOST_SHARE)
        radius = np.where(accepted, longer, share * length)
        short_steps = np.where(length < _SHORTEST_STEP, short_steps + 1, 0)

        here, retry, was_held = select(accepted, trial, here), ~accepted, held
        path.append(here)
        largest = np.maximum(largest, here.typical())
        gradient, held = limits.projected(here.point, here.gradient)
        # The curvature that L-BFGS has learnt holds for one branch, and one set of free variables.
        restart = accepted & rule.monotone & ((here.edge != "") | (held != was_held).any(1))
    return path, np.where(stopped == "", "iteration limit", stopped)


def _is_level(gradient: Points, here: Sample, rule: UpdateRule, largest: Values) -> Runs:
    """Whether the gradient counts as zero.

    It is usually compared with the objective's present size. That fails for a sum of squares, which
    vanishes together with its gradient. So a run that no longer moves passes the objective's
    `largest` size along its path, which is the scale of the error in its gradient.
    """
    own = here.least_slope(_LEVEL if rule.monotone else _LEVEL_FIRST_ORDER)
    return (abs(gradient) <= own + ((here.error + _VANISHED) * largest)[:, None]).all(1)


def _proposal(rule: UpdateRule, position: Position, wanted: Runs, restart: Runs) -> Points:
    """The rule's step or, where that is of no use, the longest one along the gradient."""
    gradient = position.gradient
    if not wanted.any():
        return np.zeros_like(gradient)
    step = np.where(gradient == 0, 0, rule.propose(position, wanted, restart))
    # A quasi-Newton step leads downhill where the objective curves upward.
    downhill = (np.nan_to_num(step) * gradient).sum(1) <= 0
    astray = wanted & (~np.isfinite(step).all(1) | (downhill & rule.monotone))
    if astray.any():
        rule.propose(position, astray, restart=astray)
    along = _LONGEST_STEP * _unit(gradient)
    return select(astray, along, select(wanted, step, np.zeros_like(step)))


def _share_to_the_top(here: Sample, trial: Sample) -> Values:
    """How far along a step its slope vanishes, if the objective is a parabola."""
    step = trial.point - here.point
    first, last = (here.gradient * step).sum(1), (trial.gradient * step).sum(1)
    share = np.divide(first, first - last, out=np.ones_like(first), where=first > last)
    return np.clip(share, _LEAST_SHARE, _MOST_SHARE)


def _higher_ground(
    sample_at: SampleAt, here: Sample, limits: Limits, stationary: Runs
) -> tuple[Sample, Runs]:
    """Look for a way up from stationary points. Returns where it leads, and which runs found one.

    Each run walks both ways along its flattest direction, until the objective clearly falls.
    """
    best, found = here, np.zeros_like(stationary)
    direction, doubtful = _flattest_direction(sample_at, here, limits, stationary)
    for way in (direction, -direction):
        last, walking = here, doubtful & ~found
        for stride in _STRIDES:
            point = limits.moved(last.point, stride * way)
            walking = walking & (point != last.point).any(1)
            if not walking.any():
                break
            trial = sample_at(point, last, walking)
            gain = trial.value - here.value
            negligible = trial.noise + here.noise + _LEVEL * here.size.min(1)
            walking = walking & (trial.fault == "") & (gain >= -negligible)
            # Close to a minimum, the slope shows the way up sooner than the value does.
            excess = trial.gradient * np.sign(way) - trial.least_slope()
            rising = (gain > 0) & ((excess * abs(way)).sum(1) > 0)
            higher = walking & (rising | (gain > negligible))
            best, found = select(higher, trial, best), found | higher
            last, walking = select(walking, trial, last), walking & ~higher
    return best, found


def _flattest_direction(
    sample_at: SampleAt, here: Sample, limits: Limits, wanted: Runs
) -> tuple[Points, Runs]:
    """The direction of the highest curvature, and whether that may be zero or positive.

    This is Lanczos's method with differences of gradients. Each probe is aimed along the change of
    the gradient that the last one caused, at right angles to all earlier probes.
    """
    # A variable is left out if its slope clearly presses it against a bound.
    pressing = abs(here.gradient) > here.least_slope()
    _, held = limits.projected(here.point, np.where(pressing, here.gradient, 0))
    free = wanted[:, None] & (limits.lower < limits.upper) & ~held
    freedom = (free & ~limits.together).sum(1) + (free & limits.together).any(1)
    runs, variables = free.shape
    steps = np.zeros((runs, min(freedom.max(), _MOST_PROBES), variables))
    changes, random = np.zeros_like(steps), np.random.default_rng(0)
    aim = np.zeros_like(here.point)
    for probe in range(steps.shape[1]):
        # A little randomness carries the method on where the last change brought nothing new.
        aim = np.where(free, limits.shared(_unit(aim) + _PROBE * random.normal(size=variables)), 0)
        aim -= np.einsum("rvp,rpw,rw->rv", np.linalg.pinv(steps), steps, aim, optimize=True)
        aim = _PROBE * _unit(np.where(free & (probe < freedom)[:, None], aim, 0))
        forth, back = (limits.moved(here.point, x) - here.point for x in (aim, -aim))
        steps[:, probe] = select(abs(forth).sum(1) >= abs(back).sum(1), forth, back)
        trial = sample_at(here.point + steps[:, probe], here, probe < freedom)
        # Past an edge the curvature is unknown. It then counts as zero, which is doubtful.
        usable = (trial.fault == "") & (trial.edge == "") & (probe < freedom)
        aim = changes[:, probe] = np.where(
            free & usable[:, None], trial.gradient - here.gradient, 0
        )

    direction, doubtful = np.zeros_like(here.point), np.zeros(runs, bool)
    for run in np.flatnonzero(freedom):
        basis, lengths = np.linalg.qr(steps[run, : freedom[run]].T)
        hessian = basis.T @ changes[run, : freedom[run]].T @ np.linalg.pinv(lengths)
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        direction[run] = np.where(free[run], basis @ axes[:, -1], 0)
        # A curvature that is tiny beside the steepest one is lost in the differences.
        noise = here.gradient_noise()[run].max() / _PROBE + _LEVEL * abs(curvatures).max()
        doubtful[run] = curvatures[-1] >= -noise
    return _unit(direction), doubtful


def _unit(vectors: Points) -> Points:
    """Each run's vector, scaled so that its largest entry has size 1."""
    largest = abs(vectors).max(1, keepdims=True)
    return vectors / np.where(largest > 0, largest, 1)
