"""Work against precision. heyoka gets the best of many settings at each accuracy."""

import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from . import grids, peers
from .harness import FOLDER, Tables

_SAMPLE = 1024  # members of the standard grid whose errors are measured
_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12)
_SETTLE = (1e3, 2e3, 4e3, 8e3, 12e3, 18e3, 24e3, 30e3)
_WINDOW = (2e3, 4e3, 8e3, 12e3, 24e3, 48e3, 96e3, 200e3)
_LOOKS = (
    ("heyoka", "#D55E00", "s"),
    ("jaxstirling, single", "#009E73", "^"),
    ("jaxstirling, double", "#0072B2", "o"),
)


class Entry(NamedTuple):
    solver: str
    settings: str
    job: Callable[[], np.ndarray]  # gives the means of the members that it ran
    error: float
    cost: float


def _timed(job: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    """The means, and the microseconds per member."""
    began = time.perf_counter()
    means = job()
    return means, 1e6 * (time.perf_counter() - began) / means.shape[1]


def _error(means: np.ndarray, truth: np.ndarray) -> float:
    return float(np.quantile(np.nan_to_num(grids.errors(means, truth), nan=np.inf), 0.9))


def _heyoka_survey(members: peers.Members, truth: np.ndarray) -> Iterator[Entry]:
    """heyoka's cost per member does not depend on their number, so it runs only the sample."""
    for tolerance, sharpness, lanes in itertools.product(_TOLERANCES, (1, 2), (8, 16)):
        runner, previous = peers.heyoka_runner(tolerance, lanes, sharpness), np.inf
        for settle, window in zip(_SETTLE, _WINDOW, strict=True):
            job = functools.partial(runner, members, settle, window)
            means, cost = _timed(job)
            error, span = _error(means, truth), f"{settle:.0f} + {window:.0f}"
            name = f"tolerance {tolerance:g}, {lanes} lanes, {span} under sin^{6 * sharpness}"
            yield Entry("heyoka", name, job, error, cost)
            if error > 0.7 * previous:
                break  # the tolerance limits it, so longer runs only cost more
            previous = error


def _front(entries: Iterable[Entry]) -> list[Entry]:
    """Those that nothing beats in both time and error."""
    front: list[Entry] = []
    for entry in sorted(entries, key=lambda entry: entry.cost):
        if entry.error < (0.7 * front[-1].error if front else 1e-2):
            front.append(entry)
    return front


def _ours(rtol: float, precision: str, truth: np.ndarray) -> Entry:
    def job() -> np.ndarray:
        return grids.means_of(grids.standard().sweep(rtol=rtol, precision=precision))

    means, cost = _timed(job)
    error = _error(means[:, grids.sample(means.shape[1], _SAMPLE)], truth)
    return Entry(f"jaxstirling, {precision}", f"rtol {rtol:g}", job, error, cost)


def run(rounds: int) -> Tables:
    members = grids.subset(grids.standard().members(), _SAMPLE)
    truth = grids.reference(members, 2e5, 1.6e6)
    theirs = _front(_heyoka_survey(members, truth))
    entries = theirs + [_ours(10.0**-digits, "single", truth) for digits in range(3, 7)]
    entries += [_ours(10.0**-digits, "double", truth) for digits in range(3, 11)]
    costs = np.median([[_timed(entry.job)[1] for entry in entries] for _ in range(rounds)], axis=0)
    entries = [entry._replace(cost=float(cost)) for entry, cost in zip(entries, costs, strict=True)]
    rows = [
        {
            "solver": entry.solver,
            "settings": entry.settings,
            "µs per member": entry.cost,
            "90% of errors below": entry.error,
        }
        for entry in _front(entries[: len(theirs)]) + entries[len(theirs) :]
    ]
    _draw(rows)
    return {"The standard grid": rows}


def _draw(rows: list[dict[str, Any]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    for solver, colour, marker in _LOOKS:
        own = [row for row in rows if row["solver"] == solver]
        points = [(row["90% of errors below"], row["µs per member"]) for row in own]
        ax.loglog(*zip(*points, strict=True), marker=marker, color=colour, label=solver)
    beside = {"xytext": (7, -11), "textcoords": "offset points", "fontsize": "small"}
    for row, point in list(zip(own, points, strict=True))[::3]:
        ax.annotate(row["settings"], point, color=colour, **beside)
    ax.invert_xaxis()
    ax.margins(0.1)
    ax.set(xlabel="relative error that 90% of the members meet", ylabel="time per member (µs)")
    ax.legend(frameon=False)
    figure.savefig(FOLDER / "work-precision.png", dpi=130)
