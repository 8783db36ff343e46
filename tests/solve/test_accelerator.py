"""The accelerator's own program and schedule, run on the CPU.

A CPU's compiler repeats a kernel's steps for each of its results, so the kernels here are short.
"""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxstirling as js
from jaxstirling.ensemble.backends import devices
from jaxstirling.solve import driver
from jaxstirling.solve.batching import platforms
from jaxstirling.solve.batching.accelerator import Accelerator
from tests.oracle import DATA

PAIRS = pd.read_csv(DATA / "pairs.csv")
RESULTS = ["omega1", "omega2", "heat", "efficiency"]


class Card(Accelerator):
    def compiler_options(self, state_size):
        quick = platforms.Cpu().compiler_options(state_size) | {"xla_backend_optimization_level": 0}
        return super().compiler_options(state_size) | quick


@pytest.fixture
def as_card(monkeypatch):
    """Give chunks of this size to the accelerator's backend. The host keeps the CPU's."""

    def use(capacity, **settings):
        real = driver._finish_on_host

        def on_host(*arguments):
            deferred.extend(arguments[-1])
            with monkeypatch.context() as patch:
                patch.setattr(platforms, "for_device", lambda device: platforms.Cpu())
                return real(*arguments)

        deferred = []
        monkeypatch.setattr(platforms, "for_device", lambda device: Card(**settings))
        monkeypatch.setattr(driver, "_finish_on_host", on_host)
        monkeypatch.setattr(devices, "capacity", lambda *_: capacity)
        return deferred

    return use


def swept(table, **options):
    axes = {name: table[name].tolist() for name in table.columns[:8]}
    result = js.sweep(js.System(), grid=False, threads=1, **axes, **options)
    return result, np.column_stack([result.omega, result.heat, result.efficiency])


def test_reference_pairs_with_refilling_and_deferring(as_card):
    deferred = as_card(len(PAIRS) + 1, cranks=32, may_defer=2, narrowing=2, observations=3)
    slow = PAIRS.iloc[:1].assign(coupling=8.05e-4, load1=4.2e-5, load2=4.21e-5, start="locked")
    result, found = swept(pd.concat([PAIRS, slow]))
    assert result.converged.all()
    assert [js.Regime(r).name.lower() for r in result.regime.values[:-1]] == PAIRS.regime.tolist()
    np.testing.assert_allclose(found[:-1], PAIRS[RESULTS], rtol=3e-6)
    assert deferred == [len(PAIRS)]
    np.testing.assert_allclose(result.omega[-1], 0.036834053, rtol=1e-6)


@pytest.mark.slow
def test_reference_pairs_in_single_precision_with_narrowing(as_card):
    turning = PAIRS[PAIRS.regime != "stalled"]
    as_card(len(turning), cranks=32, narrowing=4, observations=1)
    result, found = swept(turning, rtol=1e-3, precision="single")
    assert result.converged.mean() > 0.9
    off = abs(found / turning[RESULTS].values - 1)[:, :3].max(1)
    assert (off < 3 * result.error).all()


@pytest.mark.slow
def test_reference_gradients(as_card):
    cases = json.loads((DATA / "gradients.json").read_text())
    as_card(len(cases), observations=1)
    first, second = np.transpose([case["loads"] for case in cases])
    axes = {name: [case[name] for case in cases] for name in ("start", "coupling")}
    result = js.sweep(js.System(), grid=False, gradients=True, load1=first, load2=second, **axes)
    found = np.column_stack([result.d_efficiency_d_coupling, result.d_efficiency_d_load])
    expected = np.array([[case["d_coupling"], *case["d_loads"]] for case in cases])
    assert (abs(found - expected).max(1) < 2e-5 * abs(expected).max(1)).all()


@pytest.mark.slow
def test_an_own_engine_load_law_and_observable(as_card):
    class Draggy(js.Engine):
        drag: float = 0.0

        def torque(self, crank):
            return super().torque(crank) - self.drag * crank.omega**3

    variants = json.loads((DATA / "variants.json").read_text())
    case = next(case for case in variants if "drag" in case)
    as_card(2, observations=1)
    result = js.sweep(
        js.System(
            case["loads"], case["coupling"], Draggy(drag=case["drag"]), load_law=lambda x, _: x
        ),
        js.State(case["theta"], case["omega"]),
        observe=lambda state, system: {"work": system.loads @ state.omega},
    )
    np.testing.assert_allclose(result.omega, case["mean_omega"], rtol=3e-6)
    np.testing.assert_allclose(
        [result.heat, result.power, result.work], [case["heat"], *[case["power"]] * 2], rtol=3e-6
    )


def test_a_users_vmap_gets_the_lanes_of_the_device_that_it_is_compiled_for():
    function = jax.vmap(lambda coupling: js.average(js.System(coupling=coupling)).efficiency)
    text = jax.jit(function).trace(np.zeros(5000)).lower(lowering_platforms=("cuda",)).as_text()
    assert "tensor<21x16x5000xf64>" in text  # a block's states, for all members at once
    assert "<2x32xf64>" not in text


def test_the_benchmark_tells_when_a_card_disagrees(monkeypatch, cli):
    from jaxstirling.ensemble import benchmark

    real, calls = benchmark.sweep, []

    def first_device_is_off(*arguments, **keywords):
        calls.append(result := real(*arguments, **keywords | {"device": "cpu"}))
        return result.assign(heat=result.heat * (1 + fault * (len(calls) % 4 == 2)))

    alone = json.loads(cli("benchmark --members 64 --device cpu --json").stdout)
    assert alone["cpu"]["members_per_second"] > 0
    assert alone["accelerator"] is alone["agree"] is None

    monkeypatch.setattr(benchmark, "find_devices", lambda device: ["card"])
    monkeypatch.setattr(benchmark, "sweep", first_device_is_off)
    fault = 1e-7
    assert js.benchmark(members=64).agree
    fault = 1e-4
    assert "DO NOT agree" in cli("benchmark --members 64", status=1).stdout


@pytest.mark.slow
@pytest.mark.parametrize("engines", [4, 5])  # the most that are fused, and the fewest that are not
def test_reference_networks(as_card, engines):
    cases = json.loads((DATA / "networks.json").read_text())
    case = next(case for case in cases if len(case["loads"]) == engines)
    weights = np.zeros((engines, engines))
    weights[tuple(np.transpose(case["edges"]))] = 1
    as_card(2, observations=1)
    system = js.System(case["loads"], case["coupling"], network=weights + weights.T)
    result = js.sweep(system, case["start"])
    np.testing.assert_allclose(
        [*result.omega, result.heat], [*case["omega"], case["heat"]], rtol=3e-6
    )
