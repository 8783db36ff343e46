import jax
import numpy as np
from scipy.interpolate import BSpline

from jaxstirling.solve.averaging.error import standard_error
from jaxstirling.solve.averaging.record import (
    CAPACITY,
    SPLINE_ORDER,
    Record,
    whole_samples,
)
from jaxstirling.solve.averaging.window import window_means
from jaxstirling.solve.stepping.stepper import block_weights

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)
PLACES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2
add = jax.jit(Record.add)


def recorded(signal, blocks, stride, derivatives=(), before=None):
    """The record of functions of time, which is counted in blocks."""
    values = np.stack([f(np.arange(blocks)[:, None] + PLACES) for f in (signal, *derivatives)], 1)
    sums = values @ (np.array(block_weights(PLACES)) * WEIGHTS).T
    record = before or Record.empty(len(derivatives), 1, 1, float)
    for first in range(0, blocks, 3):
        three, number = sums[first : first + 3, :, :, None, None], np.array([first])
        record = add(record, three, number, np.array([stride]), 1.0 * number)
    return record


def means_of(record, decay=0.0):
    return window_means(record, np.array([CAPACITY]), np.array([decay]), lambda rows: rows)


def wobble(t):
    return 2 + np.sin(0.37 * t) + 0.5 * np.cos(1.9 * t + 1)


def test_a_sample_is_a_b_spline_average():
    t = np.arange(24, 36)[:, None] + PLACES
    spline = BSpline.basis_element(np.arange(24, 37, 2))(t)
    newest = recorded(wobble, 36, stride=2).closed()[0, 0]
    np.testing.assert_allclose(newest, (spline * wobble(t) * WEIGHTS).sum() / 2, rtol=1e-12)


def test_thinning_gives_exactly_the_record_of_twice_the_spacing():
    blocks = SPLINE_ORDER + CAPACITY - 1
    thinned, coarse = recorded(wobble, blocks, 1).thinned(), recorded(wobble, blocks, 2)
    whole = SPLINE_ORDER + whole_samples(blocks, 2)
    np.testing.assert_allclose(thinned.samples[:, :whole], coarse.samples[:, :whole], atol=1e-12)


def test_a_new_record_keeps_nothing_of_the_last():
    used = recorded(lambda t: np.nan * t, 9, stride=2)
    found, expected = (recorded(wobble, 12, 1, before=before) for before in (used, None))
    np.testing.assert_array_equal(found.samples, expected.samples)


def test_the_window_removes_a_known_transient_and_a_fast_oscillation():
    record = recorded(lambda t: 3 + 5 * np.exp(-0.1 * t) + np.sin(2.5 * t), 36, 1)
    found = means_of(record, np.exp(-0.1))
    assert abs(found.means - 3) < 4 * found.spread < 1e-2
    assert abs(means_of(record).means - 3) > 0.1


def test_the_growth_of_a_derivative_does_not_leak_into_its_mean():
    def signal(t):
        return 3 + np.sin(0.4 * t) + np.sin(0.8 * t + 1)

    def derivative(t):  # by a parameter that adds 5 to the mean, and changes the frequency
        return 5 + t * (np.cos(0.4 * t) + 2 * np.cos(0.8 * t + 1))

    assert abs(means_of(recorded(derivative, 36, 1)).means - 5) > 0.1
    assert abs(means_of(recorded(signal, 36, 1, [derivative])).means[1] - 5) < 1e-6


def test_one_slow_modulation_is_removed_and_a_drift_is_not():
    def found(signal):
        return means_of(recorded(signal, 36, 1))

    for phase in range(6):
        # The window spans 1.5 periods, and alone would let half of the modulation through.
        assert abs(found(lambda t, phase=phase: 3 + np.sin(0.4 * t + phase)).means - 3) < 1e-9
    assert found(lambda t: 3 + t).spread > 2


def test_the_standard_error_allows_for_correlation():
    rng, members, count = np.random.default_rng(0), 4000, 20
    weights = np.kaiser(count + 2, 10)[1:-1]
    for correlation in (0, 0.5, 0.8):
        series = [rng.normal(size=members)]
        for _ in range(count - 1):
            series.append(
                correlation * series[-1] + np.sqrt(1 - correlation**2) * rng.normal(size=members)
            )
        mean = np.average(series, 0, weights)
        error = standard_error((series - mean)[:, None], np.full(members, count))[0]
        assert (abs(mean) < 3 * error).mean() > 0.95
        assert np.median(error) < 2 * mean.std()
