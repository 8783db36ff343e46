"""Work against precision. heyoka gets the best of many settings at each accuracy."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from . import grids, peers
from .harness import FOLDER, Tables

_MEMBERS = 1024
_QUANTILE = 0.9
_TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12)
_DURATIONS = (
    (1e3, 2e3),
    (2e3, 4e3),
    (4e3, 8e3),
    (8e3, 12e3),
    (12e3, 24e3),
    (18e3, 48e3),
    (24e3, 96e3),
    (30e3, 200e3),
)


def _timed(job: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return job(), 1e6 * (time.perf_counter() - began) / _MEMBERS


def run(rounds: int) -> Tables:
    import jaxstirling as js

    members = grids.subset(grids.standard().members(), _MEMBERS)
    truth = grids.reference(members, 2e5, 1.6e6)

    def accuracy(means: np.ndarray) -> float:
        return float(np.quantile(np.nan_to_num(grids.errors(means, truth), nan=np.inf), _QUANTILE))

    # Survey heyoka's settings once, then keep those that nothing beats in both time and error.
    survey = []
    for tolerance, sharpness, lanes in itertools.product(_TOLERANCES, (1, 2), (8, 16)):
        runner = peers.heyoka_runner(tolerance, lanes, sharpness)
        for durations in _DURATIONS:
            job = lambda runner=runner, durations=durations: runner(members, *durations)  # noqa: E731
            means, cost = _timed(job)
            name = (
                f"tolerance {tolerance:g}, {lanes} lanes, {durations[0]:.0f} + {durations[1]:.0f} "
                f"under sin^{6 * sharpness}"
            )
            survey.append((cost, accuracy(means), name, job))
            if (
                len(survey) > 1
                and durations != _DURATIONS[0]
                and survey[-1][1] > 0.7 * survey[-2][1]
            ):
                break  # the tolerance limits it, so longer runs only cost more
    front: list[Any] = []
    for entry in sorted(survey, key=lambda entry: entry[0]):
        if entry[1] < (0.7 * front[-1][1] if front else 1e-2):
            front.append(entry)

    jobs = {("heyoka", name): job for _, _, name, job in front}
    axes = dict(zip(("coupling", "load1", "load2"), members.parameters, strict=True))
    for rtol in 10.0 ** -np.arange(3, 11):
        jobs["jaxstirling", f"rtol {rtol:g}"] = lambda rtol=rtol: grids.means_of(
            js.sweep(js.System(), rtol=rtol, grid=False, **axes)
        )
    errors = [accuracy(job()) for job in jobs.values()]
    costs = np.median([[_timed(job)[1] for job in jobs.values()] for _ in range(rounds)], axis=0)
    rows = [
        {
            "solver": solver,
            "settings": name,
            "µs per member": float(cost),
            "90% of errors below": error,
        }
        for (solver, name), cost, error in zip(jobs, costs, errors, strict=True)
    ]
    _draw(rows)
    return {f"{_MEMBERS} members of the standard grid": rows}


def _draw(rows: list[dict[str, Any]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    for solver, colour, marker in (("heyoka", "#D55E00", "s"), ("jaxstirling", "#0072B2", "o")):
        own = [row for row in rows if row["solver"] == solver]
        points = [(row["90% of errors below"], row["µs per member"]) for row in own]
        ax.loglog(*zip(*points, strict=True), marker=marker, color=colour, label=solver)
    for row, point in list(zip(own, points, strict=True))[::3]:
        ax.annotate(
            row["settings"],
            point,
            (0, -14),
            textcoords="offset points",
            fontsize="small",
            color=colour,
        )
    ax.invert_xaxis()
    ax.margins(0.1)
    ax.set(xlabel="relative error that 90% of the members meet", ylabel="time per member (µs)")
    ax.legend(frameon=False)
    figure.savefig(FOLDER / "work-precision.png", dpi=130)
