import diffrax
import jax
import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import jaxstirling as js
from jaxstirling.model.dynamics import energy_flows
from jaxstirling.model.trig import sincos
from tests import oracle


def test_sine_and_cosine_and_their_derivatives():
    x = np.linspace(-50, 50, 20001)
    values, slopes = jax.jvp(sincos, (x,), (np.ones_like(x),))
    np.testing.assert_allclose(values, [np.sin(x), np.cos(x)], rtol=0, atol=3e-14)
    np.testing.assert_allclose(slopes, [np.cos(x), -np.sin(x)], rtol=0, atol=3e-14)


@pytest.mark.parametrize("engines", [1, 2, 3, 7])
@pytest.mark.parametrize("weighted", [False, True])
def test_vector_field_matches_the_equations(engines, weighted):
    rng = np.random.default_rng(engines)
    loads, theta, omega = rng.normal(size=(3, engines)) * [[1e-5], [10], [0.1]]
    half = rng.uniform(size=(engines, engines))
    weights = half + half.T if weighted else None
    engine = {"sigma": rng.uniform(0.01, 0.5, engines), "delta_t": rng.normal(0, 0.1, engines)}
    system = js.System(loads, 3e-5, js.Engine(**engine), weights)
    found = js.vector_field(0.0, js.State(theta, omega), system)
    expected = oracle.equations(loads, 3e-5, weights, **engine)(0, np.concatenate([theta, omega]))
    np.testing.assert_allclose(
        np.concatenate(found), expected[: 2 * engines], rtol=1e-10, atol=1e-15
    )


def test_vector_field_fits_diffrax_and_broadcasts():
    system, start = js.System(coupling=1e-5), js.State(np.array([1.0, 2.0]), np.full(2, 0.07))
    term = diffrax.ODETerm(js.vector_field)
    end = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 100, 0.5, start, system).ys
    expected = oracle.integrate(oracle.equations(system.loads, 1e-5), start, [0, 100])
    np.testing.assert_allclose(end.theta[0], expected[0, -1], rtol=1e-9)
    many = js.vector_field(0.0, js.State(*(np.tile(x, (3, 4, 1)) for x in start)), system)
    np.testing.assert_allclose(many.omega[2, 3], js.vector_field(0.0, start, system).omega)


def test_energy_flows_match_the_equations():
    theta, omega = np.random.default_rng(0).normal(size=(2, 4, 3)) * [[[10]], [[0.1]]]
    loads, friction = np.array([1e-3, 2e-3, 3e-3]), np.array([3e-3, 1e-3, 2e-3])
    system = js.System(loads, 1e-5, js.Engine(friction=friction), load_law="viscous")
    found = energy_flows(js.State(theta, omega), system)
    rates = np.array([oracle.equations(loads)(0, y) for y in np.hstack([theta, omega])])
    expected = loads * omega**2, rates[:, 6:9], rates[:, 9:], friction * omega**2
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_a_flow_that_a_model_lacks_is_nan():
    class Motor(js.AbstractEngine):
        def torque(self, crank):
            return 1e-4 - 1e-3 * crank.omega

    found = energy_flows(js.State([0.0], [0.1]), js.System([2e-5], engine=Motor()))
    np.testing.assert_allclose(np.ravel(found), [2e-6, np.nan, np.nan, np.nan])


def edges(network, size):
    found = js.System(np.zeros(size), network=network).network
    return list(
        zip(found.first.tolist(), found.second.tolist(), found.weight.tolist(), strict=True)
    )


@pytest.mark.parametrize(
    ("name", "graph"),
    [
        ("chain", nx.path_graph(6)),
        ("ring", nx.cycle_graph(6)),
        ("ring", nx.path_graph(2)),
        ("star", nx.star_graph(5)),
        ("lattice", nx.grid_2d_graph(2, 3)),
        ("lattice:3x2", nx.grid_2d_graph(3, 2)),
    ],
)
def test_every_description_of_a_network_agrees(name, graph):
    matrix, size = nx.to_numpy_array(graph), len(graph)
    for other in (
        graph,
        graph.to_directed(),
        matrix,
        matrix > 0,
        (matrix > 0).tolist(),
        sparse.csr_array(matrix),
    ):
        assert edges(other, size) == edges(name, size)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.Engine(sigma=0), "sigma must be positive"),
        (lambda: js.Engine(conductance=[1, -1]), "conductance must be positive"),
        (lambda: js.Engine(friction=-1e-3), "friction must be zero or positive"),
        (lambda: js.Engine(delta_t=-2), "delta_t must be between"),
        (lambda: js.Engine(p_air=np.nan), "p_air must be finite"),
        (lambda: js.Engine(sigma="0.02"), "sigma must hold real numbers"),
        (lambda: js.System([]), "loads is empty"),
        (lambda: js.System([[0, 0]]), r"loads .* shape \(1, 2\)"),
        (lambda: js.System([0, np.inf]), "loads must be finite"),
        (lambda: js.System(coupling=[0, 1]), "coupling must be one number"),
        (lambda: js.System(engine=js.Engine(delta_t=[0.1] * 3)), "delta_t .* one per engine"),
        (lambda: js.System(network=[[0, 1], [2, 0]]), "symmetric"),
        (lambda: js.System(network=nx.DiGraph([(0, 1)])), "symmetric"),
        (lambda: js.System(network=np.ones((3, 3))), r"shape \(2, 2\)"),
        (lambda: js.System(network=nx.Graph([(0, 5)])), "unknown engine, 5"),
        (lambda: js.System(network=nx.Graph([("a", "b"), ("b", "c")])), "wrong size"),
        (lambda: js.System(network="rign"), "Did you mean 'ring'"),
        (lambda: js.System(np.zeros(7), network="lattice"), "prime"),
        (lambda: js.vector_field(0, js.State([0], [0]), js.System()), "state.theta"),
    ],
)
def test_bad_input_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        make()
