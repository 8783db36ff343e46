"""Files and summaries that commands produce."""

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._atomic import replacing
from ..files.output import DATA_SUFFIXES, PICTURE_SUFFIXES, writable
from ..files.results import save
from ..model.checks import InputError
from ..solve.verdict import Regime
from .systems import stacked

plot_option = click.option(
    "--plot", "picture", metavar="FILE", help="Draw a picture: .png, .pdf or .svg."
)
output_options = stacked(
    click.option("-o", "--output", metavar="FILE", help="Save the result: .nc or .csv."),
    plot_option,
)
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")


class Outputs:
    """Checks the paths before any computing, and writes to them after."""

    def __init__(
        self,
        data: str | None,
        picture: str | None,
        inputs: Iterable[str] = (),
        suffixes: tuple[str, ...] = DATA_SUFFIXES,
    ) -> None:
        self.data = None if data is None else writable(data, suffixes)
        self.picture = None if picture is None else writable(picture, PICTURE_SUFFIXES)
        self.paths = [path for path in (self.data, self.picture) if path]
        for source in inputs:
            for path in self.paths:
                if path.exists() and os.path.exists(source) and path.samefile(source):
                    raise InputError(f"cannot write {path}: it is also an input, and would be lost")

    def require_axes(self, axes: dict[str, Any], least: int, most: int) -> None:
        """Refuse a picture that could not be drawn."""
        names = [name for name, axis in axes.items() if len(axis) > 1]
        if self.picture and not least <= len(names) <= most:
            wanted = f"{least} to {most} axes" if least < most else f"{least} axis"
            raise InputError(
                f"--plot needs {wanted} with more than one value, got {len(names)}: {names}"
            )

    def write(self, result: Any, drawn: Any = None, variable: str | None = None) -> None:
        if self.data:
            save(result, self.data)
        if self.picture:
            save_picture(
                plotting().result(result if drawn is None else drawn, variable), self.picture
            )

    def report(self, as_json: bool, facts: dict[str, Any], lines: list[str]) -> None:
        written = [str(path) for path in self.paths]
        report(
            as_json,
            facts | {"files": written},
            lines + [f"Wrote {' and '.join(written)}"] * bool(written),
        )


def plotting() -> Any:
    """The plot package, set to draw without a screen."""
    import matplotlib

    matplotlib.use("Agg")
    from .. import plot

    return plot


def save_picture(figure: Any, path: Path, dpi: int = 150) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=dpi)


def report(as_json: bool, facts: dict[str, Any], lines: list[str]) -> None:
    click.echo(json.dumps(_plain(facts), indent=1) if as_json else "\n".join(lines))


def _plain(value: Any) -> Any:
    """Strict JSON has no arrays and no NaN."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def quantity(value: Any, unit: str | None, digits: int = 6) -> str:
    """A number or a few, with their unit."""
    values = np.ravel(value)
    text = ", ".join(f"{x:.{digits}g}" for x in values[:6]) + (", ..." if len(values) > 6 else "")
    return text if unit in (None, "1") else f"{text} {unit}"


def unit_of(values: Any) -> str | None:
    return values.attrs.get("units")


def census(result: Any) -> tuple[dict[str, Any], list[str]]:
    """Count the regimes and the members that cannot be trusted, and say what to do about those."""
    regime = result["regime"].values
    counts = {kind.name.lower(): int((regime == kind).sum()) for kind in Regime}
    doubtful = ~result["converged"].values & (regime != Regime.FAILED)
    facts = {
        "members": regime.size,
        **counts,
        "unconverged": int(doubtful.sum()),
        "rtol": result.attrs["rtol"],
    }
    names = {"locked": "turning"} if result.attrs["engines"] == 1 else {}
    listed = ", ".join(
        f"{count:,} {names.get(name, name)}"
        for name, count in counts.items()
        if count or name == "failed"
    )
    lines = [f"  {listed}, {doubtful.sum():,} unconverged at rtol {facts['rtol']:g}"]
    if doubtful.any():
        worst, steps = (
            result["error"].values[doubtful].max(),
            result["steps"].values[doubtful].max(),
        )
        lines.append(
            f"  Unconverged members keep their estimate and their error (at most {worst:.1g}). Try "
            f"--max-steps {10 * steps:.0e} or a looser --rtol; chaotic motion never converges."
        )
    if counts["failed"]:
        lines.append(
            "  Failed members left the model's range and hold NaN. Check the size of their loads: "
            "an engine drives about 8e-5 at the default values."
            if result.attrs["unit_system"] != "SI"
            else (
                "  Failed members left the model's range and hold NaN. Check the size and unit "
                "of their loads."
            )
        )
    if "comment" in result.attrs:
        lines.append(f"  {result.attrs['comment']}")
    return facts, lines
