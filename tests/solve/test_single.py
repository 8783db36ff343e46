"""Steps in single precision, asked for or chosen by a card with slow float64."""

import jax
import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.ensemble.benchmark import standard_draws
from jaxstirling.model.state import Crank

RANDOM = standard_draws(1024) | {"grid": False}
# An ordinary pair, one with a tiny ΔT, and one near stall.
HARD = {
    "delta_t": [0.034, 1e-7, 0.034],
    "load1": [0, -4e-5, 6.5e-5],
    "load2": [1e-5, -5e-5, 1e-5],
    "grid": False,
}

pytestmark = pytest.mark.filterwarnings("ignore:single precision could not")


def gap(found, true):
    return np.maximum(
        abs(found.omega / true.omega - 1).max("engine"), abs(found.heat / true.heat - 1)
    )


@pytest.mark.parametrize(("rtol", "share"), [(1e-5, 0.99), (1e-6, 0.98)])
def test_random_pairs_meet_the_tolerance_in_about_as_many_steps(rtol, share):
    true, double = (js.sweep(js.System(), rtol=each, **RANDOM) for each in (1e-9, rtol))
    single = js.sweep(js.System(), rtol=rtol, precision="single", **RANDOM)
    assert (single.precision, single.omega.dtype) == ("single", np.float64)
    assert ((gap(single, true) <= rtol) & single.converged).mean() >= share
    assert (single.converged & (gap(single, true) > 10 * rtol)).sum() <= 1
    assert single.steps.median() <= 1.2 * double.steps.median()
    assert not (single.omega == double.omega).all()


def test_the_deviations_keep_the_torque_and_the_heat_to_their_own_last_digits():
    theta, engine = np.linspace(-3, 3, 101, dtype=np.float32), js.Engine().resolved()

    def equations(dtype):
        crank = Crank(*(x.astype(dtype) for x in (theta, 0 * theta + 0.07)), 0, 0)
        crank = crank._replace(sin=np.sin(crank.theta), cos=np.cos(crank.theta))
        # A change in the air's pressure does no work, so it may as well be rounded in both.
        narrow = jax.tree.map(lambda x: np.float32(x).astype(dtype), engine)
        return np.array([narrow.torque(crank), *narrow.heat_fluxes(crank)], float)

    single, double = equations(np.float32), equations(np.float64)
    assert (abs(single - double).max(1) < 1e-6 * abs(double).max(1)).all()


def test_members_that_it_cannot_decide_are_flagged():
    with pytest.warns(UserWarning, match="2 of the members.*precision='double'"):
        found = js.sweep(js.System(), precision="single", **HARD)
    assert found.converged.values.tolist() == [True, False, False]


def test_auto_follows_the_card_and_the_tolerance(monkeypatch, tmp_path):
    def run(**options):
        return js.sweep(js.System(), **HARD | {"device": "gpu"} | options)

    on_cpu = run(device="cpu")
    monkeypatch.setenv("JAXSTIRLING_REHEARSAL", "7.5")
    on_t4 = run(checkpoint=tmp_path)
    assert on_t4.precision == "single, finished in double"
    assert on_t4.single_precision.values.tolist() == [True, False, False]
    assert on_t4.converged.all()
    assert (gap(on_t4, on_cpu) < 2e-6).all()
    assert run(checkpoint=tmp_path, device="cpu").members_resumed == 3
    assert run(checkpoint=tmp_path, precision="double").members_resumed == 0
    assert on_cpu.precision == run(rtol=1e-7).precision == "double"
    monkeypatch.setenv("JAXSTIRLING_REHEARSAL", "1")
    assert run().precision == "double"


@pytest.mark.slow
def test_derivatives():
    true = js.sweep(js.System(), rtol=1e-7, gradients=True, **RANDOM).d_efficiency_d_load
    found = js.sweep(js.System(), rtol=1e-5, precision="single", gradients=True, **RANDOM)
    assert (abs(found.d_efficiency_d_load / true - 1) < 1e-3).mean() > 0.9
    assert found.d_efficiency_d_load.isnull().mean() <= 0.005


@pytest.mark.slow
def test_average_under_jit_and_grad():
    def efficiency(coupling, precision):
        found = js.average(js.System(coupling=coupling), rtol=1e-5, precision=precision)
        return found.efficiency, found.single_precision

    both = jax.value_and_grad(efficiency, has_aux=True)
    (value, in_single), slope = jax.jit(both, static_argnums=1)(1.6e-5, "single")
    (true, not_in_single), true_slope = both(1.6e-5, "auto")
    assert in_single
    assert not not_in_single
    assert float(value) == pytest.approx(float(true), rel=2e-5)
    assert float(slope) == pytest.approx(float(true_slope), rel=1e-2)
