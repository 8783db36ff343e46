"""A card's own step loop, at the size that ships, run on the CPU in rehearsal."""

import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxstirling as js
from jaxstirling.solve import layout
from jaxstirling.solve.layout.card import Card, Rehearsal
from tests.oracle import DATA

PAIRS = pd.read_csv(DATA / "pairs.csv")
RESULTS = ["omega1", "omega2", "heat", "efficiency"]


@dataclasses.dataclass(frozen=True)
class WithFusedKernel(Rehearsal):
    cranks = 64
    run, materialise, sincos = Card.run, Card.materialise, Card.sincos

    def compiler_options(self, state_size):
        # A CPU's compiler would repeat a kernel's steps for each of its results.
        return {"xla_disable_hlo_passes": "fusion", "xla_backend_optimization_level": 0}


@pytest.fixture(autouse=True)
def _with_fused_kernel(monkeypatch):
    monkeypatch.setenv("JAXSTIRLING_REHEARSAL", "1")
    monkeypatch.setattr(layout, "Rehearsal", WithFusedKernel)


def swept(table, **options):
    axes = {name: table[name].tolist() for name in table.columns[:8]}
    result = js.sweep(js.System(), grid=False, device="gpu", **axes, **options)
    return result, np.column_stack([result.omega, result.heat, result.efficiency])


@pytest.mark.slow
def test_reference_pairs():
    result, found = swept(PAIRS)
    assert result.converged.all()
    assert [js.Regime(r).name.lower() for r in result.regime.values] == PAIRS.regime.tolist()
    np.testing.assert_allclose(found, PAIRS[RESULTS], rtol=3e-6)


@pytest.mark.slow
def test_reference_pairs_in_single_precision():
    turning = PAIRS[PAIRS.regime != "stalled"]
    with pytest.warns(UserWarning, match="precision='double'"):
        result, found = swept(turning, rtol=1e-5, precision="single")
    assert result.converged.mean() > 0.7
    off = abs(found / turning[RESULTS].values - 1)[:, :3].max(1)
    assert (off < 3 * result.error).all()


@pytest.mark.slow
def test_reference_gradients():
    cases = json.loads((DATA / "gradients.json").read_text())
    first, second = np.transpose([case["loads"] for case in cases])
    axes = {name: [case[name] for case in cases] for name in ("start", "coupling")}
    result = js.sweep(
        js.System(), grid=False, gradients=True, device="gpu", load1=first, load2=second, **axes
    )
    found = np.column_stack([result.d_efficiency_d_coupling, result.d_efficiency_d_load])
    expected = np.array([[case["d_coupling"], *case["d_loads"]] for case in cases])
    assert (abs(found - expected).max(1) < 2e-5 * abs(expected).max(1)).all()


@pytest.mark.slow
def test_an_own_engine_load_law_and_observable():
    class Draggy(js.Engine):
        drag: float = 0.0

        def torque(self, crank):
            return super().torque(crank) - self.drag * crank.omega**3

    variants = json.loads((DATA / "variants.json").read_text())
    case = next(case for case in variants if "drag" in case)
    result = js.sweep(
        js.System(
            case["loads"], case["coupling"], Draggy(drag=case["drag"]), load_law=lambda x, _: x
        ),
        js.State(case["theta"], case["omega"]),
        device="gpu",
        observe=lambda state, system: {"work": system.loads @ state.omega},
    )
    np.testing.assert_allclose(result.omega, case["mean_omega"], rtol=3e-6)
    np.testing.assert_allclose(
        [result.heat, result.power, result.work], [case["heat"], *[case["power"]] * 2], rtol=3e-6
    )


def test_a_users_vmap_gets_the_lanes_of_the_device_that_it_is_compiled_for():
    function = jax.vmap(lambda coupling: js.average(js.System(coupling=coupling)).efficiency)
    text = jax.jit(function).trace(np.zeros(5000)).lower(lowering_platforms=("cuda",)).as_text()
    assert "tensor<28x12x5000xf64>" in text  # a block's states, for all members at once
    assert "<2x32xf64>" not in text


@pytest.mark.slow
@pytest.mark.parametrize("engines", [4, 5])  # the most that are fused, and the fewest that are not
def test_reference_networks(engines):
    cases = json.loads((DATA / "networks.json").read_text())
    case = next(case for case in cases if len(case["loads"]) == engines)
    weights = np.zeros((engines, engines))
    weights[tuple(np.transpose(case["edges"]))] = 1
    system = js.System(case["loads"], case["coupling"], network=weights + weights.T)
    result = js.sweep(system, case["start"], device="gpu")
    np.testing.assert_allclose(
        [*result.omega, result.heat], [*case["omega"], case["heat"]], rtol=3e-6
    )


@pytest.mark.slow
def test_an_own_coupling_law():
    system = js.System(
        [1.839e-5, 2.752e-5], 3.442e-5, coupling_law=lambda a, s: jax.numpy.sin(a) + 11.2 * s
    )
    result = js.sweep(system, js.State([np.pi, 0], [0.064, 0.055159]), device="gpu")
    np.testing.assert_allclose(result.omega, 0.0595553743, rtol=3e-6)
    np.testing.assert_allclose([result.heat, result.power], [1.3145123e-2, 2.7341872e-6], rtol=3e-6)
