import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.model.dynamics import Batch
from jaxstirling.model.scales import Scales
from jaxstirling.solve.driver import may_need_fallback
from jaxstirling.solve.stepping import step_size
from jaxstirling.solve.stepping.adams import DEPTH, Adams
from jaxstirling.solve.stepping.fixed import FixedStepper
from jaxstirling.solve.stepping.stepper import BlockReport, RoundReport, Task


def test_the_error_falls_with_the_eighth_power_of_the_step():
    # A damped oscillator, whose motion is known in closed form.
    term = diffrax.ODETerm(lambda t, y, _: js.State(y.omega, -y.theta - 0.1 * y.omega))
    start, frequency = js.State(jnp.ones(1), jnp.full(1, -0.05)), np.sqrt(1 - 0.05**2)

    def error(step):
        end = jax.device_get(
            diffrax.diffeqsolve(term, Adams(), 0.0, 32.0, jnp.array(step), start).ys
        )
        exact = np.exp(32 * (-0.05 + 1j * frequency))
        return abs(end.theta - 1j * (end.omega + 0.05 * end.theta) / frequency - exact).item()

    assert np.log2(error(1 / 16) / error(1 / 32)) == pytest.approx(DEPTH, abs=0.4)


@jax.jit
def reviewed(error_over_rtol):
    """The controller's response to rounds whose steps were so far off."""
    count, stepper = len(error_over_rtol), FixedStepper()
    batch = Batch.of(js.System()).map(lambda x: jnp.repeat(x, count, -1))
    scales, speed, rtol = Scales.of(batch), batch.free_speed(), jnp.full(count, 1e-6)
    start = js.State(jnp.zeros_like(speed), speed)
    plan = stepper.plan(batch, start, scales, rtol)
    plan = plan._replace(first=plan.first / 4)  # which leaves room to grow
    task = Task(start, rtol, None, scales, None, None, plan)
    before = stepper.begin(batch, task, {})
    after = before._replace(motion=jax.tree.map(lambda x: x + 1, before.motion))
    unit = step_size.step_error(jnp.ones_like(speed), speed, before.step, scales)
    roughness = jnp.ones_like(speed) * (error_over_rtol * rtol / unit)[None]
    report = RoundReport(BlockReport(roughness, speed, None), speed, rtol > 0, None, rtol, None)
    review = stepper.review(batch, task, before, after, report)
    return review, review.stepping.step / before.step


def test_the_step_is_kept_grown_shrunk_or_taken_again():
    review, factor = reviewed(jnp.array([0.3, 1e-5, 3, 100, np.nan]))
    assert review.new_record.tolist() == [False, True, True, True, True]
    assert review.accepted.tolist() == [True, True, True, False, False]
    assert review.stepping.motion.state.theta[0].tolist() == [1, 1, 1, 0, 0]
    kept, grown, shrunk, retaken, broken = factor.tolist()
    assert grown > 1.6 > kept == 1 > shrunk > retaken > broken
    # The error goes with the ninth power of the step, and lands a little under its share.
    assert 0.2 < 3 * shrunk**9 < step_size.SHARE
    assert review.error[0] == pytest.approx(0.3e-6)


def test_a_jit_leaves_out_the_fallback_only_where_no_member_could_need_it():
    rng = np.random.default_rng(0)
    ranges = {"sigma": (-3, 0), "conductance": (-3, 1), "friction": (-4, -1), "delta_t": (-4, 0)}
    drawn = {name: 10 ** rng.uniform(*each, 300) for name, each in ranges.items()}
    systems = [js.System(engine=js.Engine(*values)) for values in zip(*drawn.values(), strict=True)]
    batches = list(map(Batch.of, systems))
    needed = np.array(list(map(may_need_fallback, batches)))

    @jax.jit
    def suitable(batch):
        # The slowest motion has the longest steps, and so is the stiffest.
        batch = batch.replace(loads=batch.loads * 0 + batch.stall_torque())
        rest = js.State(0 * batch.loads, 0 * batch.loads)
        return FixedStepper().plan(batch, rest, Scales.of(batch), jnp.full(300, 0.1)).suitable

    assert suitable(jax.tree.map(lambda *x: np.concatenate(x, -1), *batches))[~needed].all()
    assert 0.1 < needed.mean() < 0.9
    assert not may_need_fallback(Batch.of(js.System()))
