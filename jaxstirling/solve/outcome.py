"""What the solver is asked, and how a member's run can end."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from ..model.arrays import Count, Mask, NumPyOrJax, PerMember
from ..model.dynamics import Batch
from ..model.starts import Start
from ..model.state import State
from .accuracy import Estimate, Scatter
from .sensitivities import Directions, count


class Request(NamedTuple):
    """What is asked of each member."""

    start: Start
    rtol: Float[NumPyOrJax, " member"]
    max_steps: Int[NumPyOrJax, " member"]  # 0 suits the budget to the member
    wanted: Bool[NumPyOrJax, " member"]  # the others cost nothing, and count as failed


class Problem(NamedTuple):
    """The input of the solver."""

    batch: Batch
    request: Request
    directions: Directions


class Status(enum.IntEnum):
    """Where a member stands."""

    RUNNING = 0
    INTEGRATED = 1  # has converged, or used up its budget
    ON_ORBIT = 2  # is bound to end on its directly solved orbit
    GAVE_UP = 3  # this stepper cannot do it; another might
    FAILED = 4  # has invalid parameters, or has left the model's range


class Outcome(NamedTuple):
    """Where each member's run ended."""

    estimate: Estimate
    scatter: Scatter  # for a member that used up its budget
    state: State
    steps: Count
    status: Count
    unstable: Mask  # whether perturbations of its last motion grow
    sensitive: Mask  # whether the errors of its steps may have chosen that motion
    amplification: PerMember  # the logarithm of the most that those errors grew by

    @classmethod
    def before(cls, batch: Batch, directions: Directions, start: State, able: Mask) -> "Outcome":
        """The outcome of members that have not been tried. Those not `able` never will be."""
        status = jnp.where(able, Status.GAVE_UP.value, Status.FAILED.value).astype(int)
        estimate, no = Estimate.unknown(batch, count(directions)), jnp.zeros_like(able)
        zero, steps = estimate.resolution, jnp.zeros_like(status)
        return cls(estimate, Scatter.unknown(zero), start, steps, status, no, no, zero)
