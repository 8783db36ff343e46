"""The interface of the ways to step in time, and what passes through it.

A *block* is the time of `STEPS` steps. A stepper advances a block, and reduces what it observes
on the way to a few weighted sums. After a *round* of blocks it reviews its own error.
"""

import abc
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ...model.arrays import EPSILON, Count, Mask, PerEngine, PerMember
from ...model.dynamics import Batch
from ...model.scales import Scales
from ...model.state import State
from ..accuracy import Estimate
from ..layout.base import Motion
from ..sensitivities import Directions

# About nine turns of a crank: long enough that recording a block costs little beside stepping it,
# and short against the time in which transients decay. Every loop length in use divides it.
STEPS = 252

# The rounding in a round's angles, in units of the last place. They grow to 70 in a block, and the
# errors of 756 steps add up like a random walk.
_ROUNDING_UNITS = 2000

# A block's sums are weighted so that they give the integral of an observable against any polynomial
# of degree five, from that polynomial's values at these six Chebyshev points.
NODES = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
BlockSums: TypeAlias = Float[Array, "node row member"]

# Stands in for infinity, which would stay in a sum as NaN.
HUGE = 1e30


def block_weights(position: ArrayLike) -> list[ArrayLike]:
    """The weights of a block's sums, at positions from 0 to 1: Lagrange's basis."""
    weights = []
    for node in NODES.tolist():
        weight: ArrayLike = 1.0
        for other in NODES.tolist():
            if other != node:
                weight = weight * (position - other) * (1 / (node - other))
        weights.append(weight)
    return weights


class StepPlan(NamedTuple):
    """What a stepper decides about a member before it begins."""

    rtol: PerMember  # the accuracy that the steps aim at
    first: PerMember  # the step to begin with
    longest: PerMember  # the step that stability allows
    suitable: Mask  # whether this stepper should try at all
    rounding: PerMember  # the relative error that single precision adds to the means, or 0


class Task(NamedTuple):
    """What is fixed for a member while it is integrated."""

    start: State
    rtol: PerMember
    max_steps: Count  # 0 suits the budget to the member
    scales: Scales
    plain: Mask  # whether the stability of its motion is; see `stability.is_plain`
    may_meet_chaos: Mask  # whether it has to be watched at first all the same
    plan: StepPlan


class Stepping(NamedTuple):
    """The state of a member's integration."""

    motion: Motion
    tangent: Motion | None  # the motion's derivatives, with the direction as first axis
    step: PerMember
    control: Any  # the stepper's own; no other code looks inside


class BlockReport(NamedTuple):
    """How a block, or a round of blocks, went."""

    roughness: PerEngine  # see `adams.roughness`; the root mean square
    top_speed: PerEngine
    steps: Count

    def followed_by(self, other: "BlockReport") -> "BlockReport":
        return BlockReport(
            jnp.maximum(self.roughness, other.roughness),
            jnp.maximum(self.top_speed, other.top_speed),
            self.steps + other.steps,
        )


class RoundReport(NamedTuple):
    """All that is known after a round."""

    blocks: BlockReport
    speed: PerEngine  # the size of the round's mean speed
    finite: Mask
    estimate: Estimate  # from the whole record
    goal: PerMember  # the error to be reached
    derivatives_settled: Mask


class Review(NamedTuple):
    """A stepper's conclusions from a round."""

    stepping: Stepping
    estimate: Estimate
    error: PerMember  # of the estimate, from time stepping alone
    accepted: Mask  # whether the round's motion can be believed
    new_record: Mask  # whether the steps change, so that averaging must begin again
    gave_up: Mask


class Stepper(abc.ABC):
    """A method of time stepping, with the control of its error."""

    @abc.abstractmethod
    def plan(self, batch: Batch, start: State, scales: Scales, rtol: PerMember) -> StepPlan:
        """Choose each member's first step."""

    def decay_time(self, scales: Scales) -> PerMember:
        """How long the slowest transient of the members that it is given lasts."""
        return 1 / scales.damping

    def noise(self, stepping: Stepping) -> PerMember:
        """The angle by which two nearly equal motions part in a round, through the steps alone."""
        return jnp.full_like(stepping.step, _ROUNDING_UNITS * EPSILON)

    @abc.abstractmethod
    def begin(self, batch: Batch, task: Task, directions: Directions) -> Stepping:
        """The state before the first round."""

    @abc.abstractmethod
    def resume(
        self, batch: Batch, stepping: Stepping, busy: Mask, directions: Directions
    ) -> Stepping:
        """Make ready for a round. What becomes of lanes that are not `busy` does not matter."""

    @abc.abstractmethod
    def block(
        self, batch: Batch, motion: Motion, stepping: Stepping, with_tangents: bool
    ) -> tuple[tuple[Motion, BlockSums], BlockReport]:
        """Advance a motion by one block. The first result can be differentiated forward.

        `with_tangents` says that it will be, which may change the best layout.
        """

    @abc.abstractmethod
    def review(
        self, batch: Batch, task: Task, before: Stepping, after: Stepping, report: RoundReport
    ) -> Review:
        """Estimate the error of the steps, and revise them."""
