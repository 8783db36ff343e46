"""Sweeps with noise, against a reference, closed forms and `simulate`."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxstirling as js
import jaxstirling.plot
from jaxstirling.runtime import programs
from jaxstirling.solve import noisy
from jaxstirling.solve.layout.card import Card, Rehearsal
from jaxstirling.solve.stepping import brownian

PAIR = js.System(coupling=3e-5)
SHORT = {"duration": 3e3, "transient": 500.0, "samples": 130}
LOCKED_SPEED = [0.07519799750757078] * 2
# Means over 16,384 samples and their standard errors, by Runge–Kutta steps between half kicks.
REFERENCE = [
    (
        8e-6,
        4e-10,
        2.298640988570872,
        (0.0756014885, 1.007e-5),
        (0.01320585715, 1.098e-8),
        (1.02142657e-6, 1.204e-10),
        (0.877625, 2.56e-3),
    ),
    (
        3e-5,
        1e-8,
        2.9411572872010763,
        (0.0753811275, 4.974e-6),
        (0.01320596740, 2.121e-8),
        (1.02398582e-6, 6.481e-11),
        (0.583679, 3.85e-3),
    ),
]


def test_the_generator_is_threefry():
    key, counter = jax.random.key(2**45 + 7, impl="threefry2x32"), jnp.array([0, 987], jnp.uint32)
    found = brownian.threefry(tuple(jax.random.key_data(key)), tuple(counter))
    np.testing.assert_array_equal(found, jax.random.key_data(jax.random.fold_in(key, 987)))


def test_the_path_is_brownian_and_the_same_at_every_level():
    sample = np.arange(2000)

    @jax.jit
    def piece(level, number):
        key = brownian.key_of(0 * sample + 2**40, sample, 0 * sample)
        return brownian.increments(key, 3, level + 0 * sample, number + 0 * sample)

    for level, number in ((0, 0), (5, 19), (brownian.DEEPEST - 1, 2**22 - 1)):
        coarse = np.asarray(piece(level, number))
        fine = np.concatenate([piece(level + 1, 2 * number + half) for half in (0, 1)])
        np.testing.assert_allclose((fine[::2] + fine[1::2]) / 2**0.5, coarse, atol=1e-5)
        covariance = np.cov(coarse.reshape(-1, len(sample)))
        assert abs(covariance - np.eye(len(covariance))).max() < 6 / len(sample) ** 0.5
        assert np.mean(coarse**4) == pytest.approx(3, abs=0.05)
        assert coarse.sum(0).var() == pytest.approx(brownian.PIECE, rel=0.07)


@pytest.mark.parametrize("case", REFERENCE)
def test_means_and_errors_match_the_reference(case):
    coupling, noise, second, *expected = case
    start = js.State([np.pi, second], LOCKED_SPEED)
    ds = js.sweep(
        js.System(coupling=coupling), start, noise=noise, duration=4e4, transient=1e4, samples=1024
    ).sel(engine=1)
    for name, (mean, error) in zip(
        ("omega", "heat", "power", "locked_share"), expected, strict=True
    ):
        own = float(ds[f"{name}_standard_error"])
        assert abs(ds[name] - mean) < 3.5 * np.hypot(error, own)
        assert own == pytest.approx(4 * error, rel=0.15)
    assert float(ds.efficiency) == pytest.approx(float(ds.power / ds.heat), rel=1e-12)


def test_the_bias_of_the_step_is_small_with_noise_and_without():
    # The path is the same for any step, so a few samples show a bias far below their own scatter.
    sampling = {"noise": [0, 1e-9], "duration": 2e4, "samples": 16}
    usual, fine = (js.sweep(PAIR, "locked", **sampling, dt=dt) for dt in (None, 0.5))
    assert (fine.steps >= 8 * usual.steps).all()
    for name in ("omega", "heat", "efficiency"):
        assert abs(usual[name] / fine[name] - 1).max() < 1e-5
    motion = js.simulate(PAIR, [0, 2e4], "locked")
    np.testing.assert_allclose(fine.power[0], motion.work[1].sum() / 2e4, rtol=1e-7)
    np.testing.assert_allclose(fine.heat[0], motion.heat[1].sum() / 2e4, rtol=1e-6)
    assert usual.error[0] < 1e-14


@pytest.mark.parametrize("changes", [{"coupling": 3e-2}, {"friction": 0.3}, {"load": -1e-3}])
def test_steps_follow_stiff_and_fast_motion(changes):
    system, start = PAIR.replace(**changes), js.State([0.0, 2.0], [3.0, -0.2])
    ds = js.sweep(system, start, noise=0, duration=3e3, samples=1)
    motion = js.simulate(system, [0, 3e3], start)
    np.testing.assert_allclose(
        ds.omega, np.diff(motion.theta, axis=0)[0] / 3e3, rtol=1e-3, atol=1e-5
    )
    assert np.isnan(ds.power_standard_error)


def test_errors_are_those_of_the_samples():
    # A sweep with n samples has the first n, so each one's own means follow from the totals.
    runs = [js.sweep(PAIR, noise=1e-7, duration=500, samples=n) for n in range(1, 6)]
    power, heat = (
        np.diff([0, *(n * float(ds[name]) for n, ds in enumerate(runs, 1))])
        for name in ("power", "heat")
    )
    left = (power - power.mean() / heat.mean() * heat) / heat.mean()
    for name, values in (("power", power), ("heat", heat), ("efficiency", left)):
        assert float(runs[-1][f"{name}_standard_error"]) == pytest.approx(
            values.std(ddof=1) / 5**0.5
        )
    # Alone, a member's samples are cut into groups. Among many members they are not.
    alone = js.sweep(PAIR, noise=1e-7, duration=500, samples=130)
    among = js.sweep(PAIR, noise=[1e-7] * 129, duration=500, samples=130).isel(noise=5)
    xr.testing.assert_allclose(alone, among, rtol=1e-9, atol=0)


def test_noise_depends_on_the_seed_and_not_on_chunks_or_threads():
    axes = {"noise": [1e-9, 1e-7], "coupling": [0, 3e-5]}
    ds = js.sweep(PAIR, **axes, **SHORT)
    assert ds.power.dims == ("noise", "coupling") and "converged" not in ds
    xr.testing.assert_equal(ds, js.sweep(PAIR, **axes, **SHORT, chunk_size=1, threads=3))
    assert (ds.power != js.sweep(PAIR, **axes, **SHORT, seed=1).power).all()


def test_stored_programs_give_the_same(monkeypatch):
    first = js.sweep(PAIR, noise=1e-9, **SHORT)
    monkeypatch.setattr(programs, "_compiled", {})
    xr.testing.assert_equal(js.sweep(PAIR, noise=1e-9, **SHORT), first)


def test_a_curve_stays_smooth_where_the_step_changes():
    ds = js.sweep(js.System(), load=np.linspace(0, 4e-5, 21), noise=1e-9, duration=4e4, samples=8)
    assert len(np.unique(ds.steps)) > 1
    assert abs(ds.omega.diff("load", 2)).max() < 0.2 * ds.omega_standard_error.min()


def test_a_checkpoint_resumes_exactly_and_knows_its_sampling(tmp_path):
    settings = {"noise": [1e-9, 1e-8], **SHORT, "checkpoint": tmp_path, "chunk_size": 1}
    whole = js.sweep(PAIR, **settings)
    for name in ("chunk-000000.npz", "chunk-000001.npz"):
        (tmp_path / name).unlink()
    again = js.sweep(PAIR, **settings)
    assert again.members_resumed == 1
    xr.testing.assert_equal(whole, again)
    for change in ({"seed": 1}, {"duration": 1e3}, {"samples": 131}, {"noise": [1e-9, 2e-8]}):
        with pytest.raises(ValueError, match="other settings"):
            js.sweep(PAIR, **settings | change)


def test_each_engine_may_have_its_own_noise_and_a_table_may_hold_it():
    table = pd.DataFrame({"noise2": [0, 1e-8]})
    ds = js.sweep(js.System(), cases=table, **SHORT)
    assert (ds.omega_standard_error > 1e-12).values.tolist() == [[False, False], [False, True]]


def test_a_member_that_runs_away_is_flagged_and_the_rest_go_on():
    ds = js.sweep(PAIR, load=[1e-5, 1.0], noise=1e-9, **SHORT)
    assert ds.failed_share.values.tolist() == [0, 1]
    assert (
        ds.power.isnull().values.tolist()
        == ds.locked_share.isnull().values.tolist()
        == [False, True]
    )


class Flywheel(js.AbstractEngine):
    drive: float = 1e-3
    drag: float = 1e-2

    def torque(self, crank):
        return self.drive - self.drag * crank.omega


class Humming(js.Engine):
    noise: float = 0.0
    seed: float = 1.0

    def torque(self, crank):
        return super().torque(crank) + self.noise * self.seed


@pytest.mark.slow
def test_flywheels_with_a_damper_have_their_exact_variances():
    system = js.System([0.0, 0.0], engine=Flywheel(), coupling_law="viscous")

    def observe(state, system):
        return {"gap": (state.omega[0] - state.omega[1]) ** 2}

    coupling = xr.DataArray([0, 0.05], dims="coupling")
    ds = js.sweep(
        system, coupling=coupling, noise=1e-7, observe=observe, duration=1e4, transient=1e3
    )
    assert (abs(ds.gap - 2e-7 / (1e-2 + 2 * coupling)) < 3.5 * ds.gap_standard_error).all()
    assert (ds.gap_standard_error < 0.01 * ds.gap).all() and ds.efficiency.isnull().all()


@pytest.mark.slow
def test_an_engines_own_field_keeps_its_name():
    system = js.System(engine=Humming())
    ds = js.sweep(system, seed=[1.0, 2.0], noise=[0, 1e-6])
    assert ds.power.dims == ("seed", "noise") and ds.converged.all()
    with pytest.raises(ValueError, match="parameter called 'noise'"):
        js.sweep(system, noise=1e-9, duration=10)


def test_a_rig_takes_its_noise_and_its_times_in_si():
    rig = js.Rig(
        model="conductance", volume=4.5e-5, piston_area=7e-5, crank_radius=6e-3, inertia=6e-5,
        friction=4e-6, air_pressure=101300, moles=1.85e-3, top_temperature=297, conductance=1.0,
        delta_t=10, loads=[0, 1e-6], coupling=1e-5,
    )  # fmt: skip
    speed, torque, _ = rig.units()
    si = js.sweep(rig, noise=1e-12, duration=5.0, transient=1.0, samples=8)
    plain = js.sweep(
        rig.system(),
        noise=1e-12 * speed / torque**2,
        duration=5 * speed,
        transient=speed,
        samples=8,
    )
    assert si.noise.units == "(N m)^2 s" and si.power_standard_error.units == "W"
    np.testing.assert_allclose(si.omega, plain.omega * speed, rtol=1e-8)
    expected = plain.power_standard_error * speed * torque
    np.testing.assert_allclose(si.power_standard_error, expected, rtol=1e-6)


@pytest.mark.slow
def test_only_the_edges_of_a_network_can_slip():
    system, alone = js.System([1e-6, 2e-6, 3e-5], 3e-5), [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    start = js.State([0, 0, 0], [0.08, 0.08, 0.05])
    ds = js.sweep(
        system, start, network=alone, coupling=[0, 3e-5], noise=1e-12, duration=2e4, samples=8
    )
    assert ds.locked_share.values.tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("fused", [False, True])
def test_a_card_gives_what_the_host_does(monkeypatch, fused):
    settings = {"noise": [1e-9, 1e-7], "duration": 500.0, "samples": 40}
    on_host = js.sweep(PAIR, **settings)
    monkeypatch.setenv("JAXSTIRLING_REHEARSAL", "1")
    if fused:  # the card's own step loop, which a rehearsal leaves out

        class Fused(Rehearsal):
            run = Card.run

        monkeypatch.setattr(noisy.layout, "for_processor", lambda _: Fused())
    on_card = js.sweep(PAIR, **settings, device="gpu")
    assert on_card.device == "1 x rehearsal"
    xr.testing.assert_allclose(on_card, on_host, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"noise": 1e-9}, "noise needs a duration"),
        ({"duration": 10}, "duration has no effect without noise"),
        ({"seed": 0}, "seed has no effect without noise"),
        ({"schedule": lambda t: PAIR}, r"simulate\(system, ts, schedule"),
        *(
            ({"noise": 1e-9, "duration": 10} | change, message)
            for change, message in [
                ({"noise": -1e-9}, "noise must be zero or positive"),
                ({"duration": 0}, "duration must be positive"),
                ({"duration": np.inf}, "duration"),
                ({"duration": [1, 2]}, "duration"),
                ({"transient": -1}, "transient must be zero or positive"),
                ({"samples": 0}, "samples"),
                ({"seed": 0.5}, "seed must be a whole number"),
                ({"rtol": 1e-3}, "rtol cannot be given with noise"),
                ({"gradients": True}, "gradients cannot be given with noise"),
                ({"lyapunov": True}, "lyapunov cannot be given with noise"),
                ({"precision": "single"}, "precision cannot be 'single'"),
            ]
        ),
    ],
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        js.sweep(PAIR, **keywords)


@pytest.mark.parametrize("name", ["noise", "schedule"])
def test_average_says_what_to_call(name):
    with pytest.raises(ValueError, match=f"simulate.*{name}="):
        js.average(PAIR, **{name: 1e-9})


@pytest.mark.parametrize("suffix", ["nc", "csv"])
def test_a_result_is_saved_loaded_and_drawn(tmp_path, suffix):
    ds = js.sweep(PAIR, "locked", noise=[1e-9, 1e-8, 1e-7], **SHORT)
    js.save(ds, tmp_path / f"noisy.{suffix}")
    xr.testing.assert_identical(loaded := js.load(tmp_path / f"noisy.{suffix}"), ds)
    panels = js.plot.result(loaded).axes
    assert "never slipped" in panels[-1].get_ylabel() and all(ax.containers for ax in panels)


def test_the_command_gives_what_the_function_does(cli, tmp_path):
    line = "sweep --start locked --duration 3e3 --transient 500 --samples 130 --seed 3"
    ds = js.sweep(js.System(), "locked", noise=[1e-9, 1e-7], coupling=[0, 3e-5], **SHORT, seed=3)
    axes = "--noise 1e-9,1e-7 --coupling 0,3e-5"
    cli(f"{line} {axes} -o map.nc --plot map.png --variable locked_share")
    xr.testing.assert_equal(js.load("map.nc"), ds)
    assert "130 samples and a time of 3000" in cli(f"{line} {axes}").output
    (tmp_path / "cases.csv").write_text("coupling,noise\n3e-5,1e-7\n")
    (row,) = json.loads(cli(f"{line} --cases cases.csv --json").stdout)["results"]
    assert row["power_standard_error"] == pytest.approx(float(ds.power_standard_error[1, 1]))
    assert "--noise needs --duration" in cli("sweep --noise 1e-9", 2).output
    assert "variable" in cli(f"{line} {axes} --plot x.png --variable regime", 2).output
