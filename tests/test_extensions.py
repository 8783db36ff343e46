"""A user's engine and the load laws, in the parts of the package beyond `average` and `sweep`."""

import json

import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxstirling as js
from tests.oracle import DATA, LOCAL_CLUSTER

pytestmark = pytest.mark.slow
VARIANTS = json.loads((DATA / "variants.json").read_text())
DRAGGED = [case for case in VARIANTS if "drag" in case and len(case["loads"]) == 2]


def draggy(exponent=3):
    class Draggy(js.Engine):
        drag: float = 0.0

        def torque(self, crank):
            return super().torque(crank) - self.drag * crank.omega**exponent

    return Draggy()


def swept(engine, **options):
    axes = {name: [case[name] for case in DRAGGED] for name in ("coupling", "drag")}
    first, second = np.transpose([case["loads"] for case in DRAGGED])
    # Each of these cases has one motion, so the start does not matter.
    system = js.System(engine=engine)
    return js.sweep(system, grid=False, load1=first, load2=second, **axes, **options)


def test_an_own_engine_runs_on_a_cluster_and_its_checkpoint_knows_its_equations(tmp_path):
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL_CLUSTER) as local,
        Client(local) as client,
    ):
        found = swept(draggy(), client=client, checkpoint=tmp_path)
    np.testing.assert_allclose(found.omega, [case["mean_omega"] for case in DRAGGED], rtol=3e-6)
    assert swept(draggy(), checkpoint=tmp_path).members_resumed == len(DRAGGED)
    with pytest.raises(ValueError, match="equations"):
        swept(draggy(exponent=2), checkpoint=tmp_path)


@pytest.mark.parametrize("case", [case for case in VARIANTS if case["load_law"] == "quadratic"])
def test_quadratic_loads_match_the_reference(case):
    system = js.System(case["loads"], case["coupling"], load_law="quadratic")
    found = js.average(system, js.State(case["theta"], case["omega"]))
    assert found.converged
    np.testing.assert_allclose(found.omega, case["mean_omega"], rtol=3e-6)
    np.testing.assert_allclose([found.heat, found.power], [case["heat"], case["power"]], rtol=3e-6)


def test_the_command_takes_a_load_law(cli):
    case = next(c for c in VARIANTS if c["load_law"] == "quadratic" and len(c["loads"]) == 2)
    first, second = case["loads"]
    cli(
        f"sweep --load-law quadratic --load1 {first} --load2 {second} "
        f"--coupling {case['coupling']},0 -o map.nc"
    )
    found = js.load("map.nc").isel(coupling=0)
    assert found.load_law == "quadratic"
    np.testing.assert_allclose(found.omega, case["mean_omega"], rtol=3e-6)
    np.testing.assert_allclose(found.power, case["power"], rtol=3e-6)


def test_transitions_under_a_viscous_load_bound_what_runs_do():
    system = js.System([5e-4, 1e-3], load_law="viscous")
    found = js.transitions(system)
    assert found.converged
    thresholds = {
        "locked": (found.backward, found.backward),
        "drifting": (found.forward_lower, found.forward_upper),
    }
    for start, (lower, upper) in thresholds.items():
        runs = js.sweep(system, start, coupling=[0.98 * lower.item(), 1.02 * upper.item()])
        assert runs.regime.values.tolist() == [js.Regime.DRIFTING, js.Regime.LOCKED]
