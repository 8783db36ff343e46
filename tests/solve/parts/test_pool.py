"""The pool, with rounds that only count."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxstirling.solve.pool import Pool, Work, in_pieces

NEEDS = np.random.default_rng(0).integers(1, 9, 200).astype(float)
NEEDS[[17, 90]] = 300
WANTED = np.arange(200) % 7 > 0
COUNTING = Work(
    begin=jnp.zeros_like,
    advance=lambda needs, rounds, busy: (rounds + 1, rounds + 1, rounds + 1 >= needs),
)


def started(priority=0.0):
    return Pool.of(COUNTING, NEEDS, WANTED, np.full(200, -1.0), 16, priority)


@jax.jit
def run(pool, leave=0, rounds=10**6):
    return pool.run(COUNTING, NEEDS, leave, rounds)


def test_every_wanted_member_runs_once_however_the_rounds_are_divided():
    whole = run(started())
    np.testing.assert_array_equal(whole.results, np.where(WANTED, NEEDS, -1))
    pool = started()
    while pool.busy().any():
        pool = run(pool, rounds=7)
    np.testing.assert_array_equal(pool.results, whole.results)


def test_lanes_are_refilled_and_slow_members_go_first():
    assert not run(started(NEEDS), rounds=300).busy().any()
    assert run(started(), rounds=300).busy().any()


def test_the_last_members_may_be_left_unfinished():
    left = run(started(), leave=2).results != np.where(WANTED, NEEDS, -1)
    assert np.flatnonzero(left).tolist() == [17, 90]


def test_members_that_all_have_a_lane_need_no_queue():
    pool = Pool.of(COUNTING, NEEDS, WANTED, np.full(200, -1.0), 200)
    np.testing.assert_array_equal(run(pool).results, np.where(WANTED, NEEDS, -1))


def test_pieces_have_one_size_and_their_padding_is_dropped():
    seen = []

    def doubled(piece, wanted):
        seen.append((piece["own"].shape, piece["same"].tolist(), wanted.tolist()))
        return 2 * piece["own"]

    own = np.arange(10).reshape(2, 5)
    found = in_pieces(doubled, {"own": own, "same": np.full(1, 7)}, 3)
    np.testing.assert_array_equal(found, 2 * own)
    assert seen == [((2, 3), [7] * 3, [True] * 3), ((2, 3), [7] * 3, [True, True, False])]
