"""What a command prints: lines for people, or JSON for programs."""

import json
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._checks import listed
from ..analysis.regimes import driven_backwards
from ..solve.averaging.regime import Regime

if TYPE_CHECKING:
    import xarray as xr

Entries = dict[str, Any]  # the keys and values of a JSON object

MOST_ROWS = 20  # keeps a table within one screen
STALL_LOAD = "7.0e-5"  # what `stall_point` finds for the default engine
_MOST_VALUES = 6  # so many numbers fill a line
_FLAG_MEANINGS = {
    "chaotic": "chaotic: a Lyapunov exponent is positive, so more steps help only slowly.",
    "unstable": "unstable: perturbations grow, as in chaos, so more steps will not help.",
    "passing": "unstable, but not lasting chaos: try more steps, or a start that is not symmetric.",
    "sensitive": "sensitive: a chaotic transient hides where the start leads; try other starts.",
    "backwards": "with an engine driven backwards: it takes work, so check the size of its load.",
}


class Summary(NamedTuple):
    """What a command has found. One whose check has `failed` exits with status 1."""

    entries: Entries
    lines: list[str]
    failed: bool = False

    def as_json(self) -> str:
        return json.dumps(_plain(self.entries), indent=1)


def _plain(value: object) -> object:
    """Strict JSON has no arrays and no NaN."""
    if isinstance(value, (np.ndarray, np.generic, jax.Array)):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def quantity(value: ArrayLike, unit: str | None = None, digits: int = 6) -> str:
    """A number or a few, with the given unit or, for a dataset's variable, with its own."""
    values, unit = np.ravel(value), unit or unit_of(value)
    text = listed([x if isinstance(x, str) else f"{x:.{digits}g}" for x in values], _MOST_VALUES)
    return text if unit in (None, "1") else f"{text} {unit}"


def unit_of(values: object) -> str | None:
    """The unit of a dataset's variable, unless it is dimensionless."""
    unit = getattr(values, "attrs", {}).get("units")
    return None if unit == "1" else unit


def records(result: "xr.Dataset", names: list[str], axes: list[str]) -> list[Entries]:
    """Some variables of each member, after its place on the axes."""
    template = result[names[0]]
    columns = {
        name: result[name].broadcast_like(template).values.ravel() for name in (*axes, *names)
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def table(members: list[Entries], names: list[str], most: int = MOST_ROWS) -> list[str]:
    """The first records, as aligned lines under their names."""
    cells = ([each[name] for name in names] for each in members[:most])
    rows = [names, *([x if isinstance(x, str) else f"{x:.7g}" for x in row] for row in cells)]
    widths = [2 + max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["".join(map(str.rjust, row, widths)) for row in rows]
    if len(members) > most:
        lines.append(f"  and {len(members) - most} more rows")
    return lines


def regime_name(name: str, result: "xr.Dataset") -> str:
    """A regime in words. A lone engine has nothing to lock to."""
    return "turning" if name == "locked" and result.attrs["engines"] == 1 else name


def census(result: "xr.Dataset") -> tuple[Entries, list[str]]:
    """Count the regimes and the members that cannot be trusted, and say what to do about those."""
    regime, rtol = result["regime"].values, result.attrs["rtol"]
    counts = {kind.name.lower(): int((regime == kind).sum()) for kind in Regime}
    doubtful = ~result["converged"].values & (regime != Regime.FAILED)
    # Members from an earlier release's checkpoint lack these flags, or hold NaN.
    flags = {name: np.asarray(result.get(name, 0)) == 1 for name in ("unstable", "sensitive")}
    flags["backwards"] = driven_backwards(result).values
    flagged = {name: int(members.sum()) for name, members in flags.items()}
    entries = {"members": regime.size, **counts, "unconverged": int(doubtful.sum()), "rtol": rtol}

    shown = [name for name, count in counts.items() if count or name == "failed"]
    tally = ", ".join(f"{counts[name]:,} {regime_name(name, result)}" for name in shown)
    lines = [f"{tally}, {doubtful.sum():,} unconverged at rtol {rtol:g}"]
    if (estimated := doubtful & ~flags["sensitive"]).any():
        worst = result["error"].values[estimated].max()
        lines.append(
            f"Unconverged members keep their estimate and their error (at most {worst:.1g})."
        )
    named, because = flagged, "did not settle"
    unfinished = estimated & ~flags["unstable"]
    if "chaotic" in result:
        # The Lyapunov exponents tell lasting chaos from an instability that passes.
        chaotic = result["chaotic"].values == 1
        flagged["chaotic"], unfinished = int(chaotic.sum()), unfinished & ~chaotic
        passing = int((flags["unstable"] & ~chaotic).sum())
        named = flagged | {"unstable": 0, "passing": passing}
        if (result["lyapunov_converged"].values == 1)[unfinished].all():
            because = "did not settle, and are not chaotic"
    if unfinished.any():
        steps = result["steps"].values[unfinished].max()
        advice = f"try --max-steps {10 * steps:.0e} or a looser --rtol"
        lines.append(f"{unfinished.sum():,} {because}: {advice}.")
    lines += [f"{count:,} {_FLAG_MEANINGS[name]}" for name, count in named.items() if count]
    if counts["failed"]:
        if "load_law" in result.attrs:
            hint = f", under the {result.attrs['load_law']} law"
        elif result.attrs["unit_system"] == "SI":
            hint = ", in N m"
        else:
            hint = f": at the default values an engine stalls at {STALL_LOAD}"
        lines.append("Failed members left the model's range and hold NaN.")
        lines.append(f"Check the size of their loads{hint}.")
    if "comment" in result.attrs:
        lines.append(result.attrs["comment"])
    return entries | flagged, [f"  {line}" for line in lines]
