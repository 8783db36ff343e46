"""Two steppers in one program, so that all that surrounds the steps is compiled only once."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from ...model.arrays import Mask, PerMember, Tree
from ...model.dynamics import Batch
from ...model.scales import Scales
from ...model.state import State
from ..layout.base import Motion
from ..sensitivities import Directions
from .stepper import BlockReport, BlockSums, Review, RoundReport, Stepper, Stepping, StepPlan, Task


def _own(stepping: Stepping, which: int) -> Stepping:
    """The state as the first or the second stepper knows it."""
    return stepping._replace(control=stepping.control[which])


@dataclasses.dataclass(frozen=True)
class Either(Stepper):
    """All lanes take the steps of `usual`, or all take those of `fallback`.

    The motion has the form that `usual` gives it, and the control is a pair of both.
    """

    usual: Stepper
    fallback: Stepper
    falls_back: Bool[Array, ""]

    def _select(self, usual: Tree, fallback: Tree) -> Tree:
        return jax.tree.map(functools.partial(jnp.where, self.falls_back), fallback, usual)

    def plan(self, batch: Batch, start: State, scales: Scales, rtol: PerMember) -> StepPlan:
        plans = (each.plan(batch, start, scales, rtol) for each in (self.usual, self.fallback))
        return self._select(*plans)

    def decay_time(self, scales: Scales) -> PerMember:
        return self._select(self.usual.decay_time(scales), self.fallback.decay_time(scales))

    def noise(self, stepping: Stepping) -> PerMember:
        usual, fallback = (
            self.usual.noise(_own(stepping, 0)),
            self.fallback.noise(_own(stepping, 1)),
        )
        return self._select(usual, fallback)

    def begin(self, batch: Batch, task: Task, directions: Directions) -> Stepping:
        usual = self.usual.begin(batch, task, directions)
        fallback = self.fallback.begin(batch, task, directions)
        return usual._replace(control=(usual.control, fallback.control))

    def resume(
        self, batch: Batch, stepping: Stepping, busy: Mask, directions: Directions
    ) -> Stepping:
        usual = self.usual.resume(batch, _own(stepping, 0), busy & ~self.falls_back, directions)
        both = usual._replace(control=stepping.control)
        fallback = self.fallback.resume(batch, _own(both, 1), busy | ~self.falls_back, directions)
        return fallback._replace(control=stepping.control)

    def block(
        self, batch: Batch, motion: Motion, stepping: Stepping, with_tangents: bool
    ) -> tuple[tuple[Motion, BlockSums], BlockReport]:
        return lax.cond(
            self.falls_back,
            lambda: self.fallback.block(batch, motion, _own(stepping, 1), with_tangents),
            lambda: self.usual.block(batch, motion, _own(stepping, 0), with_tangents),
        )

    def review(
        self, batch: Batch, task: Task, before: Stepping, after: Stepping, report: RoundReport
    ) -> Review:
        reviews = [
            stepper.review(batch, task, _own(before, which), _own(after, which), report)
            for which, stepper in enumerate((self.usual, self.fallback))
        ]
        control = tuple(review.stepping.control for review in reviews)
        return self._select(
            *(each._replace(stepping=each.stepping._replace(control=control)) for each in reviews)
        )
