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

from . import draws, grids, peers, populations, reference
from .harness import Tables, remembered

RTOLS = (1e-3, 1e-6, 1e-9)
SINGLE_RTOLS = (1e-5, 1e-6)
# Engines, their network, and systems in each family.
SIZES = ((2, "all-to-all", 320), (3, "weighted", 96), (5, "ring", 32), (8, "all-to-all", 16))
# The error estimates were fitted and mended on the seeds before this one.
_SEED = int(os.environ.get("AUDIT_SEED", 3))


class Retyped(js.Engine):
    """The paper's engine as a user would type it, with no care for rounding."""

    def pressure(self, crank: js.Crank) -> np.ndarray:
        volume = 2 + self.sigma * (1 - crank.cos)
        expansion = self.sigma * crank.omega * crank.sin / (self.conductance * volume)
        return (1 + self.delta_t * crank.sin / 2) / (1 + expansion) / volume


class Findings(NamedTuple):
    """For each system and rtol."""

    family: np.ndarray
    engines: np.ndarray
    rtol: np.ndarray
    converged: np.ndarray
    off: np.ndarray  # the largest relative gap to the reference, in a speed or the heat
    doubt: np.ndarray  # the reference's own error


def solved(
    group: list[draws.Draw], options: Options, engine: js.Engine
) -> list[dict[str, np.ndarray]]:
    """Draws on one network go into one batch, so that their slowest members run side by side."""
    values = [
        draw.cases.per_engine() | {"coupling": draw.cases.coupling[:, None]} for draw in group
    ]
    engines = group[0].theta.shape[1]
    batch = Batch.of(js.System(np.zeros(engines), engine=engine, network=group[0].cases.weights))
    batch = batch.with_parameters(
        {name: np.concatenate([each[name] for each in values]).T for name in batch.parameters()}
    )
    start = js.State(*np.concatenate([[draw.theta.T, draw.omega.T] for draw in group], -1))
    found = evaluate(batch, given(start), options)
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


def findings(
    engines: int, network: str, count: int, precision: str = "double", kind: type = js.Engine
) -> Iterator[Findings]:
    families, rtols = draws.FAMILIES, RTOLS if precision == "double" else SINGLE_RTOLS
    drawn = {name: draws.draw(name, count, engines, network, _SEED) for name in families}
    # Each family draws its own weights.
    for names in [[name] for name in drawn] if network == "weighted" else [list(drawn)]:
        group = [drawn[name] for name in names]
        everything = [solved(group, Options(rtol, precision=precision), kind()) for rtol in rtols]
        for name, *runs in zip(names, *everything, strict=True):
            true = truth(drawn[name])
            disputes = [
                run["converged"] & (gap(run, true) > 3 * rtol + 3 * true.error)
                for rtol, run in zip(rtols, runs, strict=True)
            ]
            true = _with_second_look(drawn[name], true, np.any(disputes, 0))
            for rtol, run in zip(rtols, runs, strict=True):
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
        **{f"rtol {rtol:.0e}": found.rtol == rtol for rtol in np.unique(found.rtol)[::-1]},
        "all": np.ones_like(found.converged),
    }
    return [_row(name, found, chosen) for name, chosen in groups.items()]


def _wide_pairs(count: int) -> peers.Members:
    """The paper's engine with K up to 8e-5 and loads up to 6e-5, which reaches toward stall."""
    highest = np.array([[8e-5], [6e-5], [6e-5]])
    return peers.Members(
        highest * np.random.default_rng(_SEED).uniform(size=(3, count)), "drifting"
    )


def other_attractors(count: int = 100_000) -> list[dict[str, object]]:
    """A chaotic transient misleads too few pairs for the other tables to show them."""
    usual, fine = (grids.swept(_wide_pairs(count), rtol=x) for x in (1e-6, 1e-9))
    gaps = abs(usual["omega"] - fine["omega"]).max("engine") / abs(fine["omega"]).max("engine")
    off = usual["converged"] & (gaps > 1e-4)
    row = {
        "pairs": count,
        "converged": f"{usual['converged'].mean():.2%}",
        "of those, 1e-4 from the run at rtol 1e-9": int(off.sum()),
        "where that run converged too": int((off & fine["converged"]).sum()),
    }
    return [row]


def derivative_errors(count: int = 2000) -> list[dict[str, object]]:
    """Each derivative's own error, against a run at rtol 1e-10 wherever that is more exact."""
    members = _wide_pairs(count)
    usual, fine = (
        grids.swept(members, rtol=x, gradients=True, max_steps=100_000) for x in (1e-6, 1e-10)
    )
    rows = []
    for name in ("d_efficiency_d_coupling", "d_efficiency_d_load", "d_power_d_coupling"):
        for regime in (js.Regime.LOCKED, js.Regime.DRIFTING):
            claimed = usual[f"{name}_error"]
            counted = usual["converged"] & (usual["regime"] == regime)
            counted = (fine[f"{name}_error"] < claimed) & counted
            ratio = (claimed / abs(usual[name] - fine[name])).values[counted]
            rows.append(
                {
                    "derivative": name,
                    "motion": regime.name.lower(),
                    "values": len(ratio),
                    "within three errors": f"{(ratio >= 1 / 3).mean():.1%}",
                    "median of error over truth": float(np.median(ratio)),
                }
            )
    return rows


def run(rounds: int) -> Tables:
    pairs, *_ = SIZES
    return {
        "Random systems against heyoka": table(part for size in SIZES for part in findings(*size)),
        "The same in single precision": table(
            part for size in SIZES[:2] for part in findings(*size, "single")
        ),
        "A user's engine in single precision": table(findings(*pairs, "single", Retyped)),
        "Other attractors": other_attractors(),
        "The errors of derivatives": derivative_errors(),
        "Populations that do not converge": populations.table(_SEED),
    }
