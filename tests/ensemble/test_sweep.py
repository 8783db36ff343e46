import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxstirling as js
from tests.oracle import DATA

RNG = np.random.default_rng(0)
RANDOM = {
    "coupling": RNG.uniform(0, 6e-5, 96),
    "load1": RNG.uniform(0, 4e-5, 96),
    "load2": RNG.uniform(0, 4e-5, 96),
    "sigma": RNG.uniform(0.02, 0.04, 96),
    "conductance": RNG.uniform(0.5, 3, 96),
    "friction": RNG.uniform(5e-4, 1.5e-3, 96),
    "delta_t": RNG.uniform(0.035, 0.09, 96),
    "start": RNG.choice(["drifting", "locked"], 96),
}


@pytest.fixture(scope="module")
def random():
    result = js.sweep(js.System(), grid=False, **RANDOM)
    assert result.converged.all()
    return result


def test_every_reference_pair():
    table = pd.read_csv(DATA / "pairs.csv")
    result = js.sweep(
        js.System(), grid=False, **{name: table[name].tolist() for name in table.columns[:8]}
    )
    assert result.converged.all()
    assert [js.Regime(r).name.lower() for r in result.regime.values] == table["regime"].tolist()
    found = np.column_stack([result.omega, result.heat, result.efficiency])
    np.testing.assert_allclose(found, table[["omega1", "omega2", "heat", "efficiency"]], rtol=3e-6)


def test_energy_is_conserved_and_entropy_is_produced(random):
    # The entropy is measured at both plates. Only if energy balances does it follow from one.
    hot, cold = 1 + random.delta_t / 2, 1 - random.delta_t / 2
    expected = random.heat * (1 / cold - 1 / hot) - random.power / cold
    np.testing.assert_allclose(random.entropy_production, expected, rtol=3e-6)
    assert (random.entropy_production > 0).all()
    assert (random.efficiency < 1 - cold / hot).all()
    least = random.friction * (random.omega**2).sum("engine")
    assert ((least < random.friction_power) & (random.friction_power < 1.05 * least)).all()


def test_swapping_the_engines_swaps_the_speeds():
    values = RANDOM | {"start": js.State([1.0, 2.5], [0.09, 0.07])}
    mirror = {
        "load1": values["load2"],
        "load2": values["load1"],
        "start": js.State([2.5, 1.0], [0.07, 0.09]),
    }
    one, other = (
        js.sweep(js.System(), grid=False, **values),
        js.sweep(js.System(), grid=False, **values | mirror),
    )
    np.testing.assert_allclose(one.omega, other.omega[:, ::-1], rtol=1e-6)
    np.testing.assert_allclose(one.heat, other.heat, rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{"chunk_size": 7}, {"threads": 1}, {"threads": 5, "chunk_size": 40}]
)
def test_a_member_does_not_depend_on_its_company(random, options):
    order = np.random.default_rng(1).permutation(96)[:50]
    values = {name: axis[order] for name, axis in RANDOM.items()}
    values["load1"][::5] = 10  # failing neighbours
    result = js.sweep(js.System(), grid=False, **values, **options)
    failed = values["load1"] == 10
    assert ((result.regime == js.Regime.FAILED) == failed).all()
    np.testing.assert_allclose(result.omega[~failed], random.omega[order][~failed], rtol=1e-9)


def test_a_lane_keeps_nothing_of_its_earlier_members():
    axes = {"coupling": np.linspace(0, 6e-5, 48), "load2": np.linspace(0, 4e-5, 32)}
    refilled, fresh = js.sweep(js.System(), **axes), js.sweep(js.System(), chunk_size=32, **axes)
    xr.testing.assert_allclose(refilled, fresh, rtol=1e-12, atol=1e-15)


def test_the_shortcut_gives_what_integration_gives():
    # A third engine that is not connected turns the shortcut off, and changes nothing else.
    axes = {"coupling": np.linspace(6.1e-6, 6e-5, 12), "load2": np.linspace(1e-5, 4e-5, 4)}
    shortcuts = 0
    for theta, omega in ((0.3, 0.06), (2.0, 0.07), (-2.5, 0.066)):
        pair = js.sweep(js.System([2e-5, 0]), js.State([0, theta], [0.06, omega]), **axes)
        system = js.System([2e-5, 0, 0], network=[[0, 1, 0], [1, 0, 0], [0, 0, 0]])
        plain = js.sweep(system, js.State([0, theta, 0], [0.06, omega, 0.08]), **axes)
        np.testing.assert_allclose(pair.omega, plain.omega[..., :2], rtol=1e-5)
        shortcuts += (pair.steps < 3000).sum()
    assert shortcuts > 40


def test_the_layout_of_the_result():
    result = js.sweep(
        js.System(),
        load2=[0, 1e-5, 2e-5],
        friction=2e-3,
        coupling=range(2),
        rtol=1e-3,
        max_steps=900,
    )
    assert result.omega.dims == ("load2", "coupling", "engine")
    assert result.regime.attrs["flag_meanings"] == "locked drifting stalled failed"
    assert (result.friction, result.load1, result.rtol, result.max_steps) == (
        2e-3,
        8.5324e-7,
        1e-3,
        900,
    )
    assert {"format_version", "start", "solver", "jax_version", "sigma"} <= set(result.attrs)
    assert js.sweep(js.System()).omega.dims == ("engine",)


@pytest.mark.slow
def test_one_engines_own_parameter_can_be_swept():
    swept = js.sweep(js.System(), delta_t2=[0.03, 0.05], delta_t=0.04)
    expected = js.sweep(js.System(engine=js.Engine(delta_t=[0.04, 0.05])))
    xr.testing.assert_allclose(
        swept.omega[1].reset_coords(drop=True), expected.omega.reset_coords(drop=True)
    )


def test_new_grids_never_recompile(random, compilations):
    js.sweep(
        js.System([0, 0]), "locked", 1e-4, p_air=[0.498, 0.499], sigma=np.linspace(0.01, 0.02, 5)
    )
    assert not compilations


def test_single_precision_has_errors_as_honest_as_doubles(random):
    def run(precision):
        found = js.sweep(js.System(), grid=False, rtol=1e-3, precision=precision, **RANDOM)
        speeds = abs(found.omega / random.omega - 1).max("engine")
        return found, np.maximum(speeds, abs(found.heat / random.heat - 1))

    (single, error), (double, error_of_double) = run("single"), run("double")
    assert single.converged.all()
    assert (single.regime == random.regime).all()
    assert (error <= single.error).mean() >= (error_of_double <= double.error).mean() > 0.85
    assert 1e-7 < error.max() < 3e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"copling": [0]}, "Did you mean 'coupling'"),
        ({"load3": [0]}, "load3.*numbered 1 to 2"),
        ({"coupling": []}, "coupling is empty"),
        ({"coupling": [[0, 1]]}, "coupling must be a flat list"),
        ({"load1": [0, np.nan]}, "load1 must be finite"),
        ({"friction": [1e-3, -1]}, "friction must be zero or positive"),
        ({"delta_t": [0, 2]}, "delta_t must be between"),
        ({"grid": False, "load1": [0, 0], "load2": [0, 0, 0]}, "one length"),
        (
            dict.fromkeys(["coupling", "load1", "load2"], np.zeros(10_000)),
            "1,000,000,000,000 members.*limit",
        ),
        ({"precision": "single", "rtol": 1e-7}, "rtol .* single precision"),
        ({"precision": "half"}, "unknown precision"),
        ({"device": "tpu:9"}, "not available"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"client": "tcp://127.0.0.1:1"}, "client must be"),
    ],
)
def test_bad_input_is_refused_before_computing(options, message, no_computing):
    with pytest.raises(ValueError, match=message):
        js.sweep(js.System(), **options)
