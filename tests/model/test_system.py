import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstirling as js
from jaxstirling.analysis.optimize.unknowns import Variables
from jaxstirling.ensemble.members.derivatives import checked_names, derivatives_of
from jaxstirling.ensemble.members.family import family_of
from tests.oracle import EXAMPLES


def test_replace_changes_only_what_is_named():
    base = js.System([1e-5, 2e-5, 3e-5], 4e-5, network="chain")
    changed = base.replace(load2=7e-6, load=1e-6, friction3=5e-3, sigma=0.03, edge_weight=[2, 3])
    assert changed.loads.tolist() == [1e-6, 7e-6, 1e-6]
    assert changed.engine.friction.tolist() == [1e-3, 1e-3, 5e-3]
    assert changed.network.weight.tolist() == [2, 3]
    assert (changed.coupling, changed.engine.sigma, changed.engine.p_air) == (4e-5, 0.03, None)
    assert (base.loads[1], base.engine.sigma) == (2e-5, 0.02)
    assert js.System().replace(loads=[1e-5]).loads.shape == (1,)


@pytest.mark.parametrize("network", [None, "ring"])
@pytest.mark.parametrize("si", [False, True])
def test_a_name_means_the_same_everywhere(network, si):
    source = js.load_rig(EXAMPLES / "rig.toml", delta_t=20) if si else js.System()
    source = source.replace(loads=[1e-6, 2e-6, 3e-6], network=network)
    replaced = source.replace(edge_weight2=0.5, load3=4e-6)
    searched = Variables(source, ["edge_weight2", "load3"]).source_at(np.array([0.5, 4e-6]))
    for each in (replaced, searched):
        assert each.network.weight.tolist() == [1, 0.5, 1]
        assert each.loads.tolist() == [1e-6, 2e-6, 4e-6]
    family = family_of(source)
    names = checked_names(family, ("edge_weight2", "loads", "load"))
    directions, places = derivatives_of(family, {}, 1, names).gradients
    assert places == {"edge_weight2": 0, "load": slice(1, 4)}
    assert directions["edge_weight"][0].tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match="edge_weight2 cannot be given here"):
        js.sweep(source, edge_weight2=[0, 1])


@pytest.mark.slow
def test_the_derivative_by_a_pairs_weight_is_that_by_its_coupling():
    found = js.sweep(js.System(), coupling=[1e-5], gradients=["coupling", "edge_weight1"])
    np.testing.assert_allclose(found.d_power_d_edge_weight1, 1e-5 * found.d_power_d_coupling)


def test_replace_can_be_transformed():
    state = js.State(np.array([0.3, 1.0]), np.array([0.05, 0.07]))

    def second_rate(values, system):
        changed = system.replace(load2=values[0], friction=values[1], coupling=values[2])
        return js.vector_field(0.0, state, changed).omega[1]

    slopes = jax.jit(jax.vmap(jax.grad(second_rate), (0, None)))(jnp.ones((2, 3)), js.System())
    np.testing.assert_allclose(slopes, [[-1, -0.07, -np.sin(0.7)]] * 2, rtol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fricton": 1}, "Did you mean 'friction'"),
        ({"friction": -1}, "friction must be zero or positive"),
        ({"load3": 0}, "numbered 1 to 2"),
        ({"load": [0, 0, 0]}, "one per engine"),
        ({"load": 0, "loads": [0, 0]}, "not both"),
        ({"p_air1": 0.5}, "needs a value of p_air"),
        ({"edge_weight2": 1}, "edges are numbered 1 to 1"),
        ({"edge_weight": [1, 2]}, "one per edge"),
        ({"loads": [0], "edge_weight": 1}, "at least one edge"),
        ({"coupling2": 0}, "all engines share one coupling"),
    ],
)
def test_replace_refuses(changes, message):
    with pytest.raises(ValueError, match=message):
        js.System().replace(**changes)
