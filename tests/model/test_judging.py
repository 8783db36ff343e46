"""How a user's functions are judged: their jumps, their period, their zeros and their slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxstirling as js
from jaxstirling.ensemble.members.family import family_of
from jaxstirling.model.dynamics import Batch
from jaxstirling.model.scales import Scales
from jaxstirling.model.starts import named_start
from jaxstirling.solve.stepping import smoothness
from tests import oracle

KNOTS = np.linspace(0, 2 * np.pi, 12, endpoint=False)
SMOOTH, ROUGH, JUMP = (True, False), (False, False), (False, True)
# The free speed is 0.072. Each term is switched on in one member of a batch.
TERMS = [
    (lambda c: c.omega**3, SMOOTH),
    (lambda c: jnp.sign(c.omega), SMOOTH),
    (lambda c: jnp.sin(c.theta % (2 * np.pi)), SMOOTH),
    (lambda c: jnp.where(c.sin > 0, c.sin, 0), ROUGH),
    (lambda c: jnp.interp(c.theta, KNOTS, np.sin(3 * KNOTS), period=2 * np.pi), ROUGH),
    (lambda c: jnp.maximum(c.cos - 0.9, 0) * jnp.maximum(0.078 - c.omega, 0) * 1e3, ROUGH),
    (lambda c: jax.nn.sigmoid(2e3 * (0.07 - c.omega)) * jnp.exp(2e3 * (c.cos - 1)), ROUGH),
    (lambda c: (c.omega < 0.078) & (c.cos > 0.9), JUMP),
    (lambda c: (abs(c.omega - 0.072) < 2e-3) & (c.sin < -0.999), JUMP),
    (lambda c: c.cos > np.cos(1e-3), JUMP),
    (lambda c: jnp.floor(500 * c.omega), JUMP),
    (lambda c: jnp.arctan2(c.sin, c.cos), JUMP),
]


def in_equations(batch, scales, start):
    return scales.jumps


def judged(test, batch):
    def judge(batch):
        start, rtol = named_start(batch, jnp.zeros(1, bool)), jnp.full(batch.members, 1e-6)
        scales = smoothness.assessed(batch, Scales.of(batch), start, rtol)
        return scales.is_smooth(), test(batch, scales, start)

    return jax.jit(judge)(batch)


def test_jumps_and_kinks_are_found_anywhere_among_the_states():
    class Any(js.Engine):
        term: float = 0.0

        def torque(self, crank):
            terms = [
                jnp.where(self.term == n, f(crank).astype(float), 0)
                for n, (f, _) in enumerate(TERMS)
            ]
            return super().torque(crank) + 1e-7 * sum(terms)

    family = family_of(js.System([1e-5], engine=Any()))
    batch, _ = family.batch({"term": np.arange(len(TERMS))}, len(TERMS))
    smooth, jumps = judged(in_equations, batch)
    assert list(zip(smooth.tolist(), jumps.tolist(), strict=True)) == [kind for _, kind in TERMS]


def test_a_jump_in_the_heat_is_found():
    class Valved(js.Engine):
        def heat_fluxes(self, crank):
            bottom, top = super().heat_fluxes(crank)
            # JAX cannot differentiate this loop in reverse mode.
            lift = jax.lax.while_loop(lambda x: (x < 9).any(), lambda x: 2 * x, 2 + crank.sin)
            return bottom + jnp.where(crank.sin > 0, 1e-5, 0) + 1e-9 * abs(lift), top

    assert judged(in_equations, Batch.untried(js.System(engine=Valved())))[1].all()


def test_each_observable_with_a_jump_is_found():
    def observe(state, system):
        cos = jnp.cos(state.theta[:, None] - state.theta[None])
        return {
            "jump_far_apart": cos[0, 3] > 0,
            "jump_all_in_step": (cos[0] > 0.99).all(),
            "jump_ordered": cos.mean() > 0.95,
            "jump_same_speed": abs(state.omega[1] - state.omega[4]) < 1e-6,
            "kink": jnp.where(cos[1, 2] > 0, cos[1, 2], 0),
            "smooth": jnp.sign(state.omega[0]) * cos[0, 1],
        }

    batch = Batch.of(js.System(np.full(6, 1e-5), 1e-6), observe)
    _, jumps = judged(smoothness.observables_jump, batch)
    found = {name: x.item() for name, x in batch.observer.named(jumps).items()}
    assert found == {name: name.startswith("jump") for name in found}


def test_a_switch_that_cannot_be_located_counts_as_a_jump():
    batch = Batch.of(js.System(), lambda state, system: {"leader": state.omega.argmax()})
    assert judged(smoothness.observables_jump, batch)[1].all()


class Toothed(js.Engine):
    teeth: float = 2.0
    bump: float = 0.0
    dip: float = 0.0

    def torque(self, crank):
        cogging = 1e-7 * jnp.sin(self.teeth * crank.theta)
        bump = self.bump * jnp.exp(-(((crank.theta + 2) / 0.02) ** 2))
        dip = self.dip / (1 + ((crank.omega - 0.0532) / 0.0032) ** 2)
        return super().torque(crank) + cogging - bump - dip


def test_a_traced_member_that_is_not_periodic_is_found():
    def kept(teeth, bump):
        system = js.System(engine=Toothed(teeth=teeth, bump=bump))
        return Batch.of(system).keeps_rules()[0]

    found = jax.jit(jax.vmap(kept))(np.array([2, 48, 2.5, 2]), np.array([0, 0, 0, 1e-6]))
    assert found.tolist() == [True, True, False, False]


def test_an_observable_of_any_two_angles_has_to_be_periodic():
    with pytest.raises(ValueError, match="whole turn"):
        Batch.of(js.System([0, 0, 0]), lambda state, _: {"lead": state.theta[0] - state.theta[2]})


def test_the_free_speed_is_the_zero_nearest_to_rest():
    def mean_torque(speed):
        angles = np.arange(64) * np.pi / 32
        paper = oracle.equations(np.zeros(64))(0, np.append(angles, np.full(64, speed)))[64:128]
        return paper.mean() - 4.1e-5 / (1 + ((speed - 0.0532) / 0.0032) ** 2)

    assert mean_torque(0.07) > 0  # so there is another stable zero beyond the dip
    found = jax.jit(lambda engine: engine.free_speed(0.0))(Toothed(dip=4.1e-5))
    assert found == pytest.approx(brentq(mean_torque, 0, 0.0532), rel=1e-6)


@jax.custom_vjp
def backward_only(x):
    return jnp.tanh(x)


backward_only.defvjp(lambda x: (jnp.tanh(x), x), lambda x, change: (change / jnp.cosh(x) ** 2,))


def on_host(x):
    result = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(np.tanh, result, x, vmap_method="expand_dims")


@pytest.mark.parametrize("shape", [backward_only, on_host])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_a_law_without_a_forward_derivative_is_refused(shape, transform):
    def run(load):
        return js.average(js.System([load], load_law=lambda load, omega: load * shape(omega)))

    with pytest.raises(ValueError, match=r"load_law\(load, omega\) cannot be differentiated"):
        transform(run)(1e-5)


@pytest.mark.slow
def test_a_governor_has_the_right_speed_and_no_derivative():
    class Governed(js.Engine):
        def torque(self, crank):
            push = jnp.where((crank.omega < 0.078) & (crank.cos > 0.9), 1e-5, 0.0)
            return super().torque(crank) + push

    found = js.sweep(js.System([1e-5], engine=Governed()), rtol=1e-4, gradients=["load"])
    # From shooting with SciPy's DOP853, piece by piece.
    np.testing.assert_allclose(found.omega, 0.07350029625705425, rtol=1e-4)
    assert np.isnan(found.d_power_d_load).all()


@pytest.mark.slow
def test_a_member_that_is_not_periodic_fails_and_the_rest_go_on():
    teeth = np.where(np.arange(32) == 1, 2.5, 2)  # between the members that a sweep tries first
    found = js.sweep(js.System([1e-5], engine=Toothed()), teeth=teeth)
    assert (found.regime == js.Regime.FAILED).values.tolist() == (teeth == 2.5).tolist()
