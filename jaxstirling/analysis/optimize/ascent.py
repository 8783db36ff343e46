"""Climb an objective within bounds, and over usable points only.

An optimiser proposes each step, and a trust radius limits its length. A step is shortened and
tried again if it lowers the objective, or if it reaches a point that is not usable, such as one
where an engine stalls. Library optimisers have no notion of such points, which is why the loop is
written out here.

Arrays have the run as their first axis. The variables are scaled to be of order 1.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from .constraints import Limits
from .unknowns import Points, Runs, Values
from .updates import Position, UpdateRule

Reasons: TypeAlias = Shaped[np.ndarray, " run"]  # of text; "" for none

# The trust radius. The best load is about 0.5 and stall comes at about 0.8, so the longest step
# cannot jump from the one past the other. The shortest is about the default accuracy.
_LONGEST_STEP = 0.15
_SHORTEST_STEP = 2e-6
_GROWTH = 4  # a good step lengthens the radius by as much as two failed steps shorten it
# A failed step is cut to between these shares, as in Dennis and Schnabel's line search.
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.5
# A gradient counts as zero below this share of the objective's size. With the curvature 8 of the
# quasilinear parabola 4x(1 − x), the load is then right to 1e-6.
_LEVEL = 1e-5
# A first-order method would take thousands of steps to climb the last 1e-6 of a ridge.
_LEVEL_FIRST_ORDER = 3e-4
_STEEPEST = 4  # the slope of that parabola at its foot, to which a gradient's error is relative
# A gradient also counts as zero below this share of the largest one along the path. With a larger
# share, the narrow valley of a stiff penalty would pass for a maximum.
_VANISHED = 1e-9
# L-BFGS needs two steps to learn a narrow valley's direction, so only a third that is shorter than
# `_SHORTEST_STEP` shows that it has arrived.
_SHORT_STEPS = 3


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

    def typical(self) -> Values:
        """The height of a parabola 4x(1 − x) of about this size and slope."""
        return np.maximum(self.size.min(1), abs(self.gradient).max(1) / _STEEPEST)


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


def climb(
    sample_at: Callable[[Points, Sample, Runs], Sample],
    before: list[Sample],
    limits: Limits,
    rule: UpdateRule,
    most_iterations: int,
) -> tuple[list[Sample], Reasons]:
    """Go on from the highest point so far. Returns the points visited, and why each run stopped.

    A step to a faulty point is shortened until it is usable. So is one that lowers the objective,
    unless the rule needs such steps.
    """
    here, path = highest(before), []
    runs, stopped = len(here.value), here.fault.copy()
    typical = np.where(here.typical() > 0, here.typical(), 1)
    largest = np.max([sample.typical() for sample in before], axis=0)
    step, radius = np.zeros_like(here.point), np.full(runs, _LONGEST_STEP)
    retry, restart = np.zeros(runs, bool), np.ones(runs, bool)
    obstacle = np.full(runs, "", object)  # the fault that last shortened a step
    short_steps = np.zeros(runs, int)
    gradient, held = limits.projected(here.point, here.gradient)

    for iteration in range(most_iterations + 1):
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
        position = Position(here.point, here.value, gradient, typical, here.context)
        step = select(retry, step, _proposal(rule, position, going & ~retry, restart))
        length = abs(step).max(1)
        step = step * np.minimum(1, radius / np.where(length > 0, length, np.inf))[:, None]
        length = np.minimum(length, radius)

        trial = sample_at(limits.moved(here.point, step), here, going)
        worse = trial.value < here.value - here.noise - trial.noise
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
    tolerance = _LEVEL if rule.monotone else _LEVEL_FIRST_ORDER
    own = (tolerance + _STEEPEST * here.gradient_error)[:, None] * here.size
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
    steepest = abs(gradient).max(1, keepdims=True)
    along = _LONGEST_STEP * gradient / np.where(steepest > 0, steepest, 1)
    return select(astray, along, select(wanted, step, np.zeros_like(step)))


def _share_to_the_top(here: Sample, trial: Sample) -> Values:
    """How far along a step its slope vanishes, if the objective is a parabola."""
    step = trial.point - here.point
    first, last = (here.gradient * step).sum(1), (trial.gradient * step).sum(1)
    share = np.divide(first, first - last, out=np.ones_like(first), where=first > last)
    return np.clip(share, _LEAST_SHARE, _MOST_SHARE)
