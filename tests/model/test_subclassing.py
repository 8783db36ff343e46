"""Engine classes as people write them."""

import functools
import subprocess
import sys

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstirling as js


def torque(engine, theta=0.0, omega=0.0):
    """Through `jit`, which takes the engine apart, and compares it with earlier ones."""
    state = js.State(np.array([theta]), np.array([omega]))
    return _field(0.0, state, js.System([0.0], engine=engine)).omega.item()


_field = jax.jit(js.vector_field)


def test_a_default_needs_no_annotation():
    class Hot:
        delta_t = 0.1

    class Rough(Hot, js.Engine):
        drag: float = 0.5
        friction = 2e-3

    class Rougher(Rough):
        drag = 0.7

    assert (Rough().friction, Rough().delta_t, Rough().sigma) == (2e-3, 0.1, 0.02)
    assert (Rougher(0.03).drag, Rougher().friction, Rougher(friction=0).friction) == (0.7, 2e-3, 0)
    assert js.Engine().friction == 1e-3
    assert torque(Rougher(), omega=1.0) == pytest.approx(-2e-3)
    with pytest.raises(ValueError, match="friction is a parameter"):
        type("Bad", (js.Engine,), {"friction": property(lambda self: 1.0)})


class Motor(js.AbstractEngine):
    radius: float = 1.0
    drive: float = 0.0

    def torque(self, crank):
        return self.drive - 1e-3 * crank.omega


def test_a_field_that_follows_from_another_is_refused():
    class After(Motor):
        drive: float = None

        def __post_init__(self):
            if self.drive is None:
                self.drive = 1e-4 * self.radius**2

    class During(Motor):
        def __init__(self, radius):
            self.radius, self.drive = radius, 1e-4 * radius

    class Passed(Motor):
        def __init__(self, **fields):
            super().__init__(drive=1e-4 * fields["radius"], **fields)

    for make in (After, lambda: During(0.0), lambda: Passed(radius=2)):
        with pytest.raises(ValueError, match="computes drive from radius"):
            make()


def test_a_constructor_may_check_convert_and_leave_defaults():
    class Checked(Motor):
        def __post_init__(self):
            assert self.radius <= 1
            self.drive = float(self.drive)

    class Draggy(js.Engine):
        drag: float = 0.0

        def __init__(self, drag, kelvin=10):
            self.drag, self.delta_t = drag, kelvin / 300

    assert torque(Checked(drive=2)) == 2
    assert Draggy(0.1).replace(friction=2e-3).sigma == 0.02
    assert torque(Draggy(0.1, 30), 1.0) == torque(js.Engine(delta_t=0.1), 1.0)


def test_a_cached_property_follows_the_parameters():
    class Cached(Motor):
        @functools.cached_property
        def area(self):
            return self.radius**2

        def torque(self, crank):
            return self.area

    engine = Cached()
    assert (engine.area, engine.replace(radius=2).area, torque(Cached(3))) == (1, 4, 9)


class Measured(js.AbstractEngine):
    torques: np.ndarray = eqx.field(static=True)
    friction: float = 1e-3

    def torque(self, crank):
        angles = np.linspace(0, 2 * np.pi, len(self.torques), endpoint=False)
        gas = jnp.interp(crank.theta, angles, self.torques, period=2 * np.pi)
        return gas - self.friction * crank.omega


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_each_engine_has_its_own_static_table(array):
    engines = [Measured(array([1.0, last])) for last in (2.0, 3.0, 2.0)]
    assert [torque(each, np.pi / 2) for each in engines] == [1.5, 2, 1.5]
    first, other, same = map(jax.tree.structure, engines)
    assert other != first == same
    assert "torques=[1, 2]" in repr(engines[0].replace(friction=0))


def test_a_table_that_is_not_static_gets_advice():
    with pytest.raises(ValueError, match=r"drive must be .* equinox.field\(static=True\)"):
        js.System(engine=Motor(drive=np.ones(5)))


def test_a_class_from_a_notebook_can_be_built_in_another_process():
    class Local(js.Engine):
        drag: float = 0.0
        table: np.ndarray = eqx.field(static=True, default=None)
        friction = 2e-3

    class Own(Local):
        def __init__(self, half):
            super().__init__(drag=2 * half)

    def task():
        engines = Local(drag=0.5, table=np.ones(3)), Own(0.25)
        doubled = jax.tree.map(lambda x: 2 * x, engines)
        print(doubled[0].table.sum(), *(f"{x.model} {x.drag} {x.friction}" for x in doubled))

    worker = [sys.executable, "-c", "import pickle, sys; pickle.load(sys.stdin.buffer)()"]
    ran = subprocess.run(worker, input=cloudpickle.dumps(task), capture_output=True)
    assert ran.stdout.decode().strip() == "3.0 Local 1.0 0.004 Own 1.0 0.004", ran.stderr.decode()
