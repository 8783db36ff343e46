"""The ascent on functions whose maxima are known."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from jaxstirling.analysis.optimize.ascent import Sample, UpdateRule, highest, maximise
from jaxstirling.analysis.optimize.constraints import Limits

RUNS, VARIABLES = 24, 3


def climbed(function, first, lower=-np.inf, upper=np.inf, usable=None):
    """`function` gives each run's value and gradient."""

    def sample_at(points, *_):
        value, gradient = function(points)
        fault = np.where(usable(points), "", "edge") if usable else np.full(RUNS, "")
        size, none = np.tile(abs(value)[:, None], points.shape[1]), np.full(RUNS, "", object)
        noise, exact = 1e-14 * abs(value), np.zeros(RUNS)
        return Sample(
            points, value, noise, gradient, exact, exact, size, fault.astype(object), none, ()
        )

    lower, upper, first = np.broadcast_arrays(lower, upper, first)
    limits = Limits(lower, upper, np.zeros_like(first, bool))
    path, stopped = maximise(sample_at, sample_at(first), [limits], UpdateRule(None, None), 200)
    return highest(path).point, stopped


def squares(matrix, target, height):
    def function(points):
        gap = np.einsum("rij,rj->ri", matrix, points) - target
        return height - (gap**2).sum(1), -2 * np.einsum("rij,ri->rj", matrix, gap)

    return function


@pytest.mark.parametrize("height", [0, 1, 1e-6])
@pytest.mark.parametrize("bound", [0.5, 50])
def test_random_paraboloids_in_a_box(bound, height):
    random = np.random.default_rng(0)
    matrix = 2 * np.eye(VARIABLES) + random.normal(size=(RUNS, VARIABLES, VARIABLES))
    target = np.einsum("rij,rj->ri", matrix, random.uniform(-1, 1, (RUNS, VARIABLES)))
    function = squares(matrix, target, height)
    found, stopped = climbed(function, np.zeros((RUNS, VARIABLES)), -bound, bound)

    right = np.array(
        [lsq_linear(*x, (-bound, bound), "bvls").x for x in zip(matrix, target, strict=True)]
    )
    np.testing.assert_allclose(function(found)[0], function(right)[0], atol=1e-7)
    at_bound = (abs(right) > bound - 1e-9).any(1)
    assert stopped.tolist() == np.where(at_bound, "bound", "optimum").tolist()


def test_a_faint_peak_is_climbed_from_where_it_curves_upward():
    def function(points):
        peak = 1e-2 * np.exp(-(points**2).sum(1))
        return 1 + peak, -2 * points * peak[:, None]

    first = np.random.default_rng(0).uniform(0.8, 1.2, (RUNS, VARIABLES))
    found, stopped = climbed(function, first)
    assert set(stopped) == {"optimum"} and abs(found).max() < 1e-3


@pytest.mark.parametrize("stiffness", [1e2, 1e4, 1e6])
def test_a_stiff_penalty_gives_the_maximum_or_is_flagged(stiffness):
    def function(points):
        excess = np.maximum(points.sum(1, keepdims=True) - 1.5, 0)
        value = 4 - ((points - 1) ** 2).sum(1) - stiffness * excess[:, 0] ** 2
        return value, -2 * (points - 1) - 2 * stiffness * excess

    found, stopped = climbed(function, np.random.default_rng(0).uniform(0, 1.5, (RUNS, VARIABLES)))
    right = (1 + 1.5 * stiffness) / (1 + VARIABLES * stiffness)
    np.testing.assert_allclose(found[stopped == "optimum"], right, atol=1e-3)
    assert (stopped == "optimum").mean() > 0.9 or stiffness > 1e4


@pytest.mark.parametrize("variables", [VARIABLES, 40])
def test_a_saddle_is_left_along_its_one_way_up(variables):
    """It curves down along every axis, and up along one random direction only."""
    way = np.random.default_rng(0).uniform(0.8, 1, (RUNS, variables))
    way /= np.linalg.norm(way, axis=1, keepdims=True)

    def function(points):
        along = (points * way).sum(1, keepdims=True)
        value = 2 - (points**2).sum(1, keepdims=True) + 1.5 * along**2 - along**4
        return value[:, 0], -2 * points + (3 * along - 4 * along**3) * way

    found, stopped = climbed(function, np.zeros((RUNS, variables)))
    assert set(stopped) == {"optimum"}
    np.testing.assert_allclose(abs(found), way / 2, atol=1e-4)


@pytest.mark.parametrize(("power", "lower"), [(2, 0), (3, -1), (4, 0), (6, 0)])
def test_a_flat_minimum_or_an_inflection_is_left(power, lower):
    signs = np.array([1, -1, -1])

    def function(points):
        powers = np.array([power, 2, 2])
        return 1 + (signs * points**powers).sum(1), signs * powers * points ** (powers - 1)

    found, stopped = climbed(function, np.zeros((RUNS, VARIABLES)), lower, 1.0)
    assert set(stopped) == {"bound"}
    np.testing.assert_allclose(found, np.tile([1, 0, 0], (RUNS, 1)), atol=1e-4)


def test_a_variable_without_any_effect_does_not_prevent_convergence():
    matrix = np.tile(np.diag([1.0, 1.0, 0.0]), (RUNS, 1, 1))
    found, stopped = climbed(squares(matrix, 1, 4), np.zeros((RUNS, VARIABLES)))
    assert set(stopped) == {"optimum"} and not found[:, 2].any()


def test_an_edge_is_approached_but_not_crossed():
    function = squares(np.tile(np.eye(VARIABLES), (RUNS, 1, 1)), 1, 4)
    first = np.random.default_rng(0).uniform(0, 0.4, (RUNS, VARIABLES))
    found, stopped = climbed(function, first, usable=lambda points: points[:, 0] < 0.5)
    assert set(stopped) == {"edge"}
    assert ((found[:, 0] > 0.5 - 1e-5) & (found[:, 0] < 0.5)).all()
