"""A user's engines, against SciPy's periodic orbit of one engine."""

import itertools
import json
import pickle
import subprocess
import sys

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import newton

import jaxstirling as js
from jaxstirling.model.dynamics import Batch
from tests import oracle

VARIANTS = json.loads((oracle.DATA / "variants.json").read_text())
BOX = 0.03  # half the width of a pulse, in radians


def added_torque(p, theta, omega, xp):
    sin, cos = xp.sin(theta), xp.cos(theta)
    smooth = -p["drag"] * omega**3 + p["cogging"] * xp.cos(p["teeth"] * theta)
    sharp = p["pulse"] * xp.exp(400 * (cos - 1)) + xp.where(cos > np.cos(BOX), p["box"], 0)
    rough = p["kink"] * abs(sin) + xp.where(sin > 0, p["step"], 0) + p["coulomb"] * xp.sign(omega)
    return smooth + sharp - rough


def added_heat(p, theta, xp):
    return p["leak"] * xp.cos(theta + 1) ** 2 + xp.where(xp.sin(theta) > 0, p["valve"], 0)


class Worn(js.Engine):
    """One class for all cases, so that they share a program."""

    drag: float = 0.0
    cogging: float = 0.0
    teeth: float = 1.0
    pulse: float = 0.0
    box: float = 0.0
    kink: float = 0.0
    step: float = 0.0
    coulomb: float = 0.0
    leak: float = 0.0
    valve: float = 0.0

    def torque(self, crank):
        return super().torque(crank) + added_torque(vars(self), crank.theta, crank.omega, jnp)

    def heat_fluxes(self, crank):
        bottom, top = super().heat_fluxes(crank)
        added = added_heat(vars(self), crank.theta, jnp)
        return bottom + added, top - added


class Motor(js.AbstractEngine):
    stall_torque: float = 1e-4
    damping: float = 1e-3

    def torque(self, crank):
        return self.stall_torque * (1 + crank.sin) - self.damping * crank.omega


def lone_orbit(load, **changes):
    """The mean speed, the heat and the net heat of one turning engine, with the angle as time."""
    p, paper = vars(Worn(**changes)), oracle.equations(np.array([load]))

    def field(theta, y):
        _, torque, bottom, top = paper(0, np.array([theta, y[0]]))
        torque += added_torque(p, theta, y[0], np)
        return np.array([torque, 1, bottom + added_heat(p, theta, np), bottom + top]) / y[0]

    def turn(speed):
        y = [speed, 0, 0, 0]
        for first, last in itertools.pairwise([0, BOX, np.pi, 2 * np.pi - BOX, 2 * np.pi]):
            ends = first + 1e-13, last - 1e-13
            y = solve_ivp(field, ends, y, "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
        return y

    _, period, heat, net = turn(newton(lambda x: turn(x)[0] - x, 0.06, x1=0.065, tol=1e-12))
    return np.array([2 * np.pi, heat, net]) / period


@pytest.mark.parametrize("case", [c for c in VARIANTS if "drag" in c])
def test_drag_matches_the_reference(case):
    system = js.System(case["loads"], case["coupling"], Worn(drag=case["drag"]))
    found = js.average(system, js.State(case["theta"], case["omega"]))
    assert found.converged
    np.testing.assert_allclose(found.omega, case["mean_omega"], rtol=3e-6)
    np.testing.assert_allclose([found.heat, found.power], [case["heat"], case["power"]], rtol=3e-6)


@pytest.mark.parametrize("changes", [{"drag": 0.1, "leak": 3e-3}, {"coulomb": 1e-5}], ids=str)
def test_a_smooth_engine_gets_the_tuned_path_and_its_orbit(changes):
    speed, heat, net = lone_orbit(1e-5, **changes)
    # Coupled engines are given their orbit, and uncoupled ones have to be integrated.
    for coupling, start, most_steps in ((1e-5, "locked", 0), (0.0, "drifting", 6000)):
        found = js.average(js.System([1e-5, 1e-5], coupling, Worn(**changes)), start)
        assert found.converged
        assert found.steps <= most_steps
        np.testing.assert_allclose([*found.omega, found.heat / 2], [speed, speed, heat], rtol=1e-6)
        np.testing.assert_allclose(found.power + found.friction_power, 2 * net, rtol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"cogging": 1e-7, "teeth": 20},
        {"pulse": 3e-4},
        {"box": 3e-4},
        {"kink": 1e-5},
        {"valve": 1e-3},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_rough_torque_or_heat_gets_a_right_answer(changes):
    speed, heat, _ = lone_orbit(1e-5, **changes)
    found = js.average(js.System([1e-5, 1e-5], 1e-5, Worn(**changes)), "locked")
    assert found.converged
    np.testing.assert_allclose([*found.omega, found.heat / 2], [speed, speed, heat], rtol=1e-6)


def test_a_subclass_inherits_no_closed_form():
    engine, paper = Worn(drag=0.2, coulomb=1e-5), js.Engine()
    speed = float(engine.free_speed(2e-5))
    surplus = paper.damping(0.0) * (paper.free_speed(3e-5) - speed)
    np.testing.assert_allclose(surplus, 0.2 * speed**3, rtol=1e-6)
    np.testing.assert_allclose(engine.damping(speed), paper.damping(0) + 0.6 * speed**2, rtol=1e-6)
    assert Worn(step=1e-3).sense_of_rotation() == -1
    np.testing.assert_allclose(Worn(step=2e-5).stall_torque(), paper.stall_torque() - 1e-5)
    with pytest.raises(ValueError, match="does not apply to Worn"):
        js.theory.coefficients(engine)


def test_an_engine_from_nothing_has_its_scales_derived():
    batch = Batch.of(js.System([2e-5, 3e-4], engine=Motor(damping=[1e-3, 2e-3])))
    np.testing.assert_allclose(batch.free_speed()[:, 0], [0.08, -0.1])
    np.testing.assert_allclose(batch.damping()[:, 0], [1e-3, 2e-3])
    slope = jax.grad(lambda x: batch.replace(loads=x).free_speed().sum())(batch.loads)
    np.testing.assert_allclose(slope[:, 0], [-1000, -500])
    assert (Motor.model, Motor.has_heat, Worn.has_heat) == ("Motor", False, True)


def test_fields_are_parameters():
    class Geared(js.Engine):
        ratio: float
        teeth: int = eqx.field(static=True, default=3)

    engine = Geared(0.03, 2.0, ratio=[1, 2])
    assert (engine.sigma, engine.conductance, engine.ratio.dtype) == (0.03, 2.0, float)
    assert list(engine.parameters()) == [*js.Engine().parameters(), "ratio"]
    with pytest.raises(ValueError, match="ratio must be finite"):
        Geared(ratio=np.nan)
    with pytest.raises(ValueError, match="cannot have a field named 'power'"):
        type("Bad", (js.Engine,), {"__annotations__": {"power": float}})


@pytest.mark.parametrize(
    ("method", "function", "message"),
    [
        ("torque", lambda e, c: c.omega.sum(), "returned the wrong shape"),
        ("torque", lambda e, c: c.omega * np.ones(2), "returned the wrong shape"),
        ("torque", lambda e, c: None, "must return an array"),
        ("torque", lambda e, c: np.sin(c.theta), "cannot be traced"),
        ("torque", lambda e, c: c.speed, "failed with AttributeError"),
        ("torque", lambda e, c: 1e-3 * (c.theta - c.omega), "changes when a crank's angle"),
        ("torque", lambda e, c: -c.omega - c.sin.mean(keepdims=True), "mixes the entries"),
        ("pressure", lambda e, c: jnp.sqrt(c.sin), "returned NaN"),
        ("heat_fluxes", lambda e, c: c.sin, "must return a tuple of 2 arrays"),
    ],
)
def test_a_faulty_method_is_named(method, function, message):
    faulty = type("Faulty", (js.Engine,), {method: function})
    with (
        jax.numpy_rank_promotion("allow"),
        pytest.raises(ValueError, match=f"Faulty.{method} {message}"),
    ):
        js.average(js.System(engine=faulty()))


def test_the_digest_follows_what_is_computed():
    factor = 1.0

    def structure():
        class Scaled(js.Engine):
            def torque(self, crank):
                return factor * super().torque(crank)

        return Batch.untried(js.System(engine=Scaled())).digest()

    first, again = structure(), structure()
    factor = 1 + 1e-15
    assert first == again != structure()
    assert Batch.of(js.System()).digest() == ""


def test_a_class_from_a_notebook_reaches_another_process():
    class Local(js.Engine):
        drag: float = 0.0

        def torque(self, crank):
            return super().torque(crank) - self.drag * crank.omega**3

    batch = Batch.untried(js.System(engine=Local(drag=0.1)))
    worker = """
import pickle, sys, jax
batch = jax.tree.map(lambda x: 2 * x, pickle.load(sys.stdin.buffer))
print(batch.engine.model, batch.engine.drag.item(), batch.traced_again().digest())
"""
    packed = cloudpickle.dumps(batch)
    ran = subprocess.run([sys.executable, "-c", worker], input=packed, capture_output=True)
    assert ran.stdout.decode().split() == ["Local", "0.2", batch.digest()], ran.stderr.decode()
    assert pickle.loads(pickle.dumps(Worn(drag=0.1))).drag == 0.1
