"""The useful share of an accelerator's steps, counted by running its schedule on the CPU."""

import dataclasses
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxstirling as js
from jaxstirling.ensemble.backends import devices, local
from jaxstirling.model.dynamics import Batch
from jaxstirling.model.starts import checked_start
from jaxstirling.solve.averaging import rounds
from jaxstirling.solve.batching import backend, platforms
from jaxstirling.solve.batching.accelerator import Accelerator
from jaxstirling.solve.batching.backend import Schedule, Workload
from jaxstirling.solve.batching.cpu import Cpu
from jaxstirling.solve.options import Options
from jaxstirling.solve.outcome import Status
from jaxstirling.solve.program import one_pass
from jaxstirling.solve.stepping.stepper import STEPS

from .. import grids


class Occupancy(NamedTuple):
    """For the full number of members."""

    useful_share: float  # of the steps in all lanes, those of members that the card finished
    rounds: float
    lane_steps: float
    deferred: float  # members


@dataclasses.dataclass(frozen=True)
class _Scheduled(Cpu):
    """The CPU's kernels, under an accelerator's schedule."""

    like: Accelerator = dataclasses.field(default_factory=Accelerator)

    def schedule(self, work: Workload) -> Schedule:
        return self.like.schedule(work)


def occupancy(members: int, scale: int) -> Occupancy:
    """Members, lanes, chunks and deferred members are all `scale` times fewer than on a card."""
    card = Accelerator(Accelerator().cranks // scale, may_defer=platforms.HANDFUL // scale)
    capacity = devices.accelerator_capacity(2, Options(), members, memory=2**40) // scale
    coupling, *loads = grids.random_members(members // scale).parameters
    batch = Batch.of(js.System()).with_parameters(
        {"coupling": coupling[None], "load": np.array(loads)}
    )
    widths, advance = [], rounds.advance

    def counted(*arguments: object) -> object:
        width = len(arguments[-1])
        jax.debug.callback(lambda: widths.append(width))
        return advance(*arguments)

    useful = deferred = 0
    chunks = local.chunk_count(batch.members, 2, capacity, 1)
    chosen = _Scheduled(own_program=True, like=card)
    with mock.patch.object(rounds, "advance", counted), backend.in_force(chosen):
        run = jax.jit(
            lambda problem: one_pass(problem, None), compiler_options=chosen.compiler_options(0)
        )
        for number in range(chunks):
            part = local.Chunk(batch, checked_start("drifting", 2)).part(
                slice(number, None, chunks)
            )
            solution = jax.device_get(
                run(local.padded(part.batch, part.start, Options(), capacity))
            )
            left = solution.status == Status.RUNNING
            useful, deferred = (
                useful + solution.diagnostics.steps[~left].sum(),
                deferred + left.sum(),
            )
    jax.effects_barrier()
    taken = sum(widths) * rounds.BLOCKS * STEPS
    return Occupancy(float(useful / taken), len(widths), taken * scale, int(deferred) * scale)
