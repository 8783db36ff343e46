"""The scheduler, with rounds that only count: a member takes as many as its coupling says."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.model.dynamics import Batch
from jaxstirling.model.scales import Scales
from jaxstirling.solve.averaging import rounds
from jaxstirling.solve.batching import backend, scheduler
from jaxstirling.solve.batching.backend import Schedule
from jaxstirling.solve.outcome import Outcome, Status
from jaxstirling.solve.stepping.stepper import Task

ROUND = 756
NEEDS = np.random.default_rng(0).integers(1, 9, 200)
NEEDS[[17, 90]] = 300
WANTED = np.arange(200) % 7 > 0


@dataclasses.dataclass(frozen=True)
class Fixed(backend.Backend):
    given: Schedule

    def schedule(self, work):
        return self.given


@pytest.fixture
def run(monkeypatch):
    widths = []

    def advance(stepper, work, lane, record, busy):
        jax.debug.callback(lambda: widths.append(len(busy)))
        lane = lane._replace(steps=lane.steps + ROUND)
        done = lane.steps >= ROUND * work.batch.coupling[0].astype(int)
        status = jnp.where(done, Status.INTEGRATED.value, Status.RUNNING.value)
        outcome = Outcome.before(work.batch, {}, work.task.start, busy)
        return lane, record, outcome._replace(steps=lane.steps, status=status)

    def begin(stepper, work):
        return rounds.Lane(None, None, None, None, jnp.zeros(work.batch.members, int), None)

    monkeypatch.setattr(rounds, "advance", advance)
    monkeypatch.setattr(rounds, "begin", begin)

    def outcome(wanted):
        batch = Batch.of(js.System()).map(lambda x: jnp.repeat(x, 200, -1))
        batch = batch.replace(coupling=jnp.asarray(NEEDS[None], float))
        start = js.State(batch.loads, batch.loads)
        work = rounds.Assignment(
            batch, {}, Task(start, None, None, Scales.of(batch), None, wanted), None
        )
        stepper = types.SimpleNamespace(vectorises=True)
        return scheduler.integrate(stepper, work, wanted, Outcome.before(batch, {}, start, wanted))

    def under(schedule):
        with backend.in_force(Fixed(schedule)):
            found = jax.device_get(jax.jit(outcome)(WANTED))
        jax.effects_barrier()
        return found, np.array(widths)

    return under


def test_every_wanted_member_runs_once_in_lanes_that_are_refilled_and_narrowed(run):
    found, widths = run(Schedule((16, 4)))
    np.testing.assert_array_equal(found.steps, ROUND * NEEDS * WANTED)
    np.testing.assert_array_equal(found.status == Status.INTEGRATED, WANTED)
    short = NEEDS[WANTED & (NEEDS < 300)].sum()
    assert short / 16 <= (widths == 16).sum() <= short / 14 + 8
    assert len(widths) < 300 + (widths == 16).sum()


def test_only_a_few_members_that_have_proved_slow_are_deferred(run):
    found, widths = run(Schedule((16, 4), may_defer=2))
    assert np.flatnonzero(found.status == Status.RUNNING).tolist() == [17, 90]
    assert len(widths) < 120
