"""Locate where a yes turns into a no, for many members at once."""

from collections.abc import Callable

import numpy as np

# Takes the members' indices and one trial value for each entry, and answers for each.
Test = Callable[[np.ndarray, np.ndarray], np.ndarray]

_TRIALS = 32  # per round over all members; so many cost no more than one


def first_no(test: Test, members: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """For trials of shape (member, trial), the place of each member's first no, or their count."""
    answers = test(np.repeat(members, trials.shape[1]), trials.ravel()).reshape(trials.shape)
    return np.where(answers.all(1), trials.shape[1], answers.argmin(1))


def narrow(
    test: Test, yes: np.ndarray, no: np.ndarray, rtol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Move the two ends together, keeping the change nearest to `yes`. NaN ends stay."""
    yes, no = yes.copy(), no.copy()
    # A change at zero has no relative width, so the first width sets a floor.
    floor = 1e-6 * abs(no - yes)
    while len(wide := np.flatnonzero(abs(no - yes) > rtol * np.maximum(abs(yes), floor))):
        points = np.linspace(yes[wide], no[wide], max(_TRIALS // len(wide), 3) + 2, axis=1)
        place, rows = first_no(test, wide, points[:, 1:-1]), np.arange(len(wide))
        yes[wide], no[wide] = points[rows, place], points[rows, place + 1]
    return yes, no
