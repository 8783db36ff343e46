"""What a card's lanes do over a sweep, counted in rehearsal, and what is left to the host."""

import functools
import os
import time
from typing import NamedTuple
from unittest import mock

import jax

from jaxstirling.solve import driver
from jaxstirling.solve.averaging import rounds
from jaxstirling.solve.layout.card import Card, Rehearsal
from jaxstirling.solve.stepping.stepper import STEPS

from .. import grids

_SCALE = Card.cranks // Rehearsal.cranks


class Occupancy(NamedTuple):
    """For the full number of members."""

    rounds: int
    lane_steps: float
    left_to_host: int  # members
    host_seconds: float  # of one core, for those members


def occupancy(members: int, capability: str) -> Occupancy:
    """Members, lanes and stragglers are all as many times fewer as a rehearsal makes them."""
    taken, left, seconds = [], [], []
    advance, settle_on = rounds.advance, driver.settle_on

    def counted(*arguments: object) -> object:
        if len(arguments[-1]) == Rehearsal().lanes(2):
            jax.debug.callback(lambda: taken.append(1))
        return advance(*arguments)

    def timed(processor: object, problem: object, *rest: object) -> object:
        solution = settle_on(processor, problem, *rest)
        if not processor.is_card:
            # Its lanes would be full, so it takes as long as its steps do in a large sweep.
            left.append(problem.batch.members)
            seconds.append(solution.diagnostics.steps.sum() * per_step)
        return solution

    per_step = _seconds_per_step()
    with (
        mock.patch.dict(os.environ, JAXSTIRLING_REHEARSAL=capability),
        mock.patch.object(Rehearsal, "worth", Card.worth),
        mock.patch.object(rounds, "advance", counted),
        mock.patch.object(driver, "settle_on", timed),
    ):
        share = grids.random_members(members // _SCALE)
        grids.swept(share, device="gpu", chunk_size=Rehearsal().capacity(2))
    jax.effects_barrier()
    lane_steps = len(taken) * Card().lanes(2) * rounds.BLOCKS * STEPS
    return Occupancy(len(taken), float(lane_steps), sum(left) * _SCALE, sum(seconds) * _SCALE)


@functools.cache
def _seconds_per_step() -> float:
    members = grids.random_members(2**13)
    grids.swept(members, device="cpu")
    began = time.process_time()
    steps = grids.swept(members, device="cpu").steps.sum().item()
    return (time.process_time() - began) / steps
