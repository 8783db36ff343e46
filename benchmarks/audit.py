"""Is `converged` ever wrong? Thousands of random systems, against heyoka."""

import dataclasses
import os
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

import jaxstirling as js
from jaxstirling.ensemble.backends.local import evaluate
from jaxstirling.model.dynamics import Batch
from jaxstirling.model.starts import given
from jaxstirling.solve.options import Options

from . import draws, populations, reference
from .harness import Tables, remembered

RTOLS = (1e-3, 1e-6, 1e-9)
# Engines, their network, and systems in each family.
SIZES = ((2, "all-to-all", 320), (3, "weighted", 96), (5, "ring", 32), (8, "all-to-all", 16))
# The error estimates were fitted and mended on the seeds before this one.
_SEED = int(os.environ.get("AUDIT_SEED", 3))


class Findings(NamedTuple):
    """For each system and rtol."""

    family: np.ndarray
    engines: np.ndarray
    rtol: np.ndarray
    converged: np.ndarray
    off: np.ndarray  # the largest relative gap to the reference, in a speed or the heat
    doubt: np.ndarray  # the reference's own error


def solved(group: list[draws.Draw], rtol: float) -> list[dict[str, np.ndarray]]:
    """Draws on one network go into one batch, so that their slowest members run side by side."""
    values = [
        draw.cases.per_engine() | {"coupling": draw.cases.coupling[:, None]} for draw in group
    ]
    engines = group[0].theta.shape[1]
    batch = Batch.of(js.System(np.zeros(engines), network=group[0].cases.weights))
    batch = batch.with_parameters(
        {name: np.concatenate([each[name] for each in values]).T for name in batch.parameters()}
    )
    start = js.State(*np.concatenate([[draw.theta.T, draw.omega.T] for draw in group], -1))
    found = evaluate(batch, given(start), Options(rtol))
    parts = {name: np.split(column, len(group), -1) for name, column in found.items()}
    return [{name: parts[name][number] for name in parts} for number in range(len(group))]


def truth(draw: draws.Draw) -> reference.Means:
    return remembered(reference.long_run_means, *draw, settle=1e5)


def _with_second_look(
    draw: draws.Draw, true: reference.Means, disputed: np.ndarray
) -> reference.Means:
    """The reference, with far longer windows where it is disputed: slow beats can fool it too."""
    if not disputed.any():
        return true
    own = {name: values[disputed] for name, values in draw.cases.per_engine().items()}
    fields = {name: own[name] for name in ("sigma", "conductance", "friction", "delta_t")}
    cases = dataclasses.replace(
        draw.cases, loads=own["load"], coupling=draw.cases.coupling[disputed], **fields
    )
    start = draw.theta[disputed], draw.omega[disputed]
    longer = remembered(reference.long_run_means, cases, *start, settle=1e6, window=4e6)
    revised = reference.Means(*map(np.copy, true))
    for everyone, these in zip(revised, longer, strict=True):
        everyone[disputed] = these
    return revised


def gap(found: dict[str, np.ndarray], true: reference.Means) -> np.ndarray:
    """An engine at rest is measured against the fastest one, as `error` does."""
    omega, fastest = found["omega"].T, abs(true.omega).max(1, keepdims=True)
    resting = (omega == 0) & (abs(true.omega) < 1e-6)
    scale = np.where(resting, np.where(fastest > 1e-6, fastest, np.inf), abs(true.omega))
    return np.maximum((abs(omega - true.omega) / scale).max(1), abs(found["heat"] / true.heat - 1))


def findings(engines: int, network: str, count: int, families: Iterable[str]) -> Iterator[Findings]:
    drawn = {name: draws.draw(name, count, engines, network, _SEED) for name in families}
    # Each family draws its own weights.
    for names in [[name] for name in drawn] if network == "weighted" else [list(drawn)]:
        everything = [solved([drawn[name] for name in names], rtol) for rtol in RTOLS]
        for name, *runs in zip(names, *everything, strict=True):
            true = truth(drawn[name])
            disputes = [
                run["converged"] & (gap(run, true) > 3 * rtol + 3 * true.error)
                for rtol, run in zip(RTOLS, runs, strict=True)
            ]
            true = _with_second_look(drawn[name], true, np.any(disputes, 0))
            for rtol, run in zip(RTOLS, runs, strict=True):
                columns = name, engines, rtol, run["converged"], gap(run, true), true.error
                yield Findings(*np.broadcast_arrays(*columns))


def _row(name: str, found: Findings, chosen: np.ndarray) -> dict[str, object]:
    converged = chosen & found.converged

    def off_by(factor: float) -> int:
        # The reference's own error is given the benefit of the doubt, and so is counted apart.
        return int((converged & (found.off > factor * found.rtol + 3 * found.doubt)).sum())

    return {
        "runs of": name,
        "runs": int(chosen.sum()),
        "converged": f"{converged.sum() / chosen.sum():.1%}",
        "of those, off by 3 rtol": off_by(3),
        "by 10 rtol": off_by(10),
        "by 100 rtol": off_by(100),
        "reference coarser than rtol": int((converged & ~(found.doubt < found.rtol)).sum()),
    }


def table(parts: Iterable[Findings]) -> list[dict[str, object]]:
    found = Findings(*map(np.concatenate, zip(*parts, strict=True)))
    groups = {
        **{name: found.family == name for name in draws.FAMILIES},
        **{f"{count} engines": found.engines == count for count in np.unique(found.engines)},
        **{f"rtol {rtol:.0e}": found.rtol == rtol for rtol in RTOLS},
        "all": np.ones_like(found.converged),
    }
    return [_row(name, found, chosen) for name, chosen in groups.items()]


def run(rounds: int) -> Tables:
    return {
        "Random systems against heyoka": table(
            part for size in SIZES for part in findings(*size, draws.FAMILIES)
        ),
        "Populations that do not converge": populations.table(_SEED),
    }
