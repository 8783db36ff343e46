"""Are the errors honest where nothing converges? Large populations, against far longer runs.

No other integrator is fast enough to be the reference here. The steps' own error is checked
against heyoka on smaller systems, and the longer runs take finer steps too.
"""

from collections.abc import Iterator

import numpy as np

import jaxstirling as js
from jaxstirling.ensemble.backends.local import evaluate
from jaxstirling.model.dynamics import Batch
from jaxstirling.model.starts import checked_start
from jaxstirling.solve.options import Options

from .harness import remembered

STEPS, _LONGER, _FINER = 50_000, 12, 1e-8
# Engines, their network, the number of populations, and the range of K times an engine's edges.
# All-to-all populations lock near the top of theirs.
KINDS = (
    (50, "ring", 16, (2e-7, 1e-4)),
    (50, "all-to-all", 16, (1e-5, 3e-4)),
    (200, "ring", 8, (2e-7, 1e-4)),
    (200, "all-to-all", 8, (1e-5, 3e-4)),
)
_QUANTITIES = {"speeds and heat": "error", "power": "power_error", "efficiency": "efficiency_error"}


def solved(kind: tuple, seed: int, steps: int, rtol: float = 1e-6) -> dict[str, np.ndarray]:
    engines, network, count, strengths = kind
    loads = np.random.default_rng([seed, engines]).uniform(0, 4e-5, (engines, count))
    coupling = np.geomspace(*strengths, count)[None] / (2 if network == "ring" else engines)
    batch = Batch.of(js.System(np.zeros(engines), network=network))
    batch = batch.with_parameters({"load": loads, "coupling": coupling})
    return evaluate(batch, checked_start("drifting", engines), Options(rtol, steps))


def errors(seed: int) -> Iterator[np.ndarray]:
    """For each kind, its unconverged members' (estimated or true, quantity, member)."""
    for kind in KINDS:
        found = solved(kind, seed, STEPS)
        long = remembered(solved, kind, seed, _LONGER * STEPS, _FINER)
        off = {
            name: abs(found[name] / long[name] - 1)
            for name in ("omega", "heat", "power", "efficiency")
        }
        true = np.maximum(off["omega"].max(0), off["heat"]), off["power"], off["efficiency"]
        estimated = [found[name] for name in _QUANTITIES.values()]
        yield np.array([estimated, true])[..., ~found["converged"]]


def table(seed: int) -> list[dict[str, object]]:
    return [
        {
            "error of": name,
            "unconverged members": len(true),
            "covered by three times the error": f"{(true <= 3 * estimated).mean():.0%}",
            "median of error over truth": float(np.median(estimated / true)),
        }
        for name, estimated, true in zip(
            _QUANTITIES, *np.concatenate(list(errors(seed)), -1), strict=True
        )
    ]
