"""What `jaxstirling sweep` prints: the counts, the best member, and a small sweep's table."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..analysis.direction import driven_backwards
from ..analysis.regimes import turns
from ..ensemble.output.dataset import SPECTRUM
from ..ensemble.output.samples import STANDARD_ERROR
from ..solve.averaging.regime import Regime
from .summary import Entries, census, quantity, records, regime_name, table, unit_of

if TYPE_CHECKING:
    import xarray as xr

_MOST_MEMBERS = 64  # in a table; more are better read from a file
_MOST_ENGINES = 4  # that each get a column; of more, the table shows the lowest and the highest
_ROUGH = {"error": ".0e", "lyapunov1": ".1e"}  # columns that are known to few digits


def summary(
    result: "xr.Dataset", axes: list[str], seconds: float, saved: bool
) -> tuple[Entries, list[str]]:
    """A sweep's summary. A small one that was not `saved` is listed in full."""
    entries, counts = census(result)
    listing = None if saved else functools.partial(_listing, result, axes)
    return _around(result, axes, seconds, entries, counts, _best(result), listing)


def noisy_summary(
    result: "xr.Dataset", axes: list[str], seconds: float, saved: bool
) -> tuple[Entries, list[str]]:
    """The same for a sweep with noise, which has standard errors and no regimes."""
    settings = {name: result.attrs[name] for name in ("samples", "duration", "transient", "seed")}
    failed = int((result["failed_share"] > 0).sum())
    unit = "s" if result.attrs["unit_system"] == "SI" else None
    duration, transient = (quantity(settings[name], unit) for name in ("duration", "transient"))
    lines = [
        f"  Means over {settings['samples']:,} sample{'s' * (settings['samples'] > 1)} and a time "
        f"of {duration}, after a transient of {transient}. They are no long-run limits."
    ]
    if result["error"].notnull().any():
        worst = float(result["error"].max())
        lines.append(f"  Relative standard errors of speeds and heat: at most {worst:.1g}.")
    if failed:
        lines.append(
            f"  {failed:,} failed and hold NaN: a sample left the model's range, or its steps "
            "could not follow it. Check the loads and the noise."
        )
    entries = {"members": result["power"].size, "failed": failed, **settings}
    working = ~driven_backwards(result).values
    best = _highest(result, np.isfinite(result["power"].values), working)
    listing = None if saved else functools.partial(_noisy_listing, result, axes)
    return _around(result, axes, seconds, entries, lines, best, listing)


def _around(
    result: "xr.Dataset",
    axes: list[str],
    seconds: float,
    entries: Entries,
    counts: list[str],
    highest: tuple[str, "xr.Dataset"] | None,
    listing: Callable[[], tuple[list[Entries], list[str]]] | None,
) -> tuple[Entries, list[str]]:
    """A heading, the counts, the best member and, if there is room, the listing."""
    device, resumed = result.attrs["device"], result.attrs["members_resumed"]
    heading = "1 member" if entries["members"] == 1 else f"{entries['members']:,} members"
    if axes and "case" not in result.dims:
        heading += f" ({' x '.join(f'{result.sizes[axis]} {axis}' for axis in axes)})"
    lines = [f"{heading} in {seconds:.1f} s on {device}, compiling included", *counts]
    if resumed:
        lines.append(f"  {resumed:,} members came from the checkpoint.")

    best = None
    if highest:
        name, member = highest
        where = [axis for axis in axes if axis != "start" or axis in result.dims]
        best = {key: member[key].item() for key in (name, *where)}
        place = [f"{axis} {quantity(member[axis], unit_of(member[axis]), 4)}" for axis in where]
        line = f"  Highest {name}: {quantity(member[name], unit_of(member[name]))}"
        lines.append(f"{line}, at {', '.join(place)}" if place else line)
    entries |= {"seconds": seconds, "device": device, "resumed": resumed, "best": best}

    if listing and entries["members"] <= _MOST_MEMBERS:
        entries["results"], rows = listing()
        lines += rows
    elif listing:
        lines.append(
            f"  Add -o FILE to keep the numbers. Up to {_MOST_MEMBERS} members are listed."
        )
    return entries, lines


def _best(result: "xr.Dataset") -> tuple[str, "xr.Dataset"] | None:
    """The converged member with the highest efficiency or, failing that, power; and which.

    The efficiency counts only where all engines work: a stalled one's depends on where it stopped.
    """
    working = turns(result["regime"].values) & ~driven_backwards(result).values
    return _highest(result, result["converged"].values, working)


def _highest(
    result: "xr.Dataset", usable: np.ndarray, working: np.ndarray
) -> tuple[str, "xr.Dataset"] | None:
    usable = usable & (result["power"].values > 0)
    for name, counted in (("efficiency", usable & working), ("power", usable)):
        values = np.where(counted, result[name].values, np.nan)
        if not np.isnan(values).all():
            place = np.unravel_index(np.nanargmax(values), values.shape)
            return name, result.isel(dict(zip(result[name].dims, place, strict=True)))
    return None


def _listing(result: "xr.Dataset", axes: list[str]) -> tuple[list[Entries], list[str]]:
    """Each member as a record, and those as a table. Derivatives get a second table."""
    has_efficiency = bool(result["efficiency"].notnull().any())
    main = _columns(result, ["omega", "power", *["efficiency"] * has_efficiency, "error"])
    if "lyapunov" in result:
        main["lyapunov1"] = result["lyapunov"].isel({SPECTRUM: 0}, drop=True)
    prefix = "d_efficiency_d_" if has_efficiency else "d_power_d_"
    slopes = _columns(result, [str(name) for name in result if str(name).startswith(prefix)])
    flags = {name: result[name] for name in ("regime", "converged", "chaotic") if name in result}
    columns = main | slopes | flags | {"backwards": driven_backwards(result)}
    members = records(result.assign(columns), list(columns), axes)
    for member in members:
        member["regime"] = Regime(member["regime"]).name.lower()

    rows = [
        each
        | {name: format(each[name], form) for name, form in _ROUGH.items() if name in each}
        | {"motion": _motion(result, each)}
        for each in members
    ]
    lines = ["", *table(rows, [*axes, *main, "motion"], len(rows))]
    if slopes:
        lines += ["", *table(rows, [*axes, *slopes], len(rows))]
    return members, lines + _units(result, axes, main | slopes)


def _noisy_listing(result: "xr.Dataset", axes: list[str]) -> tuple[list[Entries], list[str]]:
    """Each member as a record, and a table in which "+-" follows a mean with its standard error."""
    last = "efficiency" if result["efficiency"].notnull().any() else "power"
    main = _columns(result, ["omega", "power", last, "locked_share"])
    errors = _columns(
        result, [name + STANDARD_ERROR for name in ("omega", "power", last, "locked_share")]
    )
    members = records(result.assign(main | errors), [*main, *errors], axes)
    forms = {last: ".6g", "locked_share": ".3f"}
    rows = [
        each
        | {
            name: f"{each[name]:{form}} +- {each[name + STANDARD_ERROR]:.1g}"
            for name, form in forms.items()
        }
        for each in members
    ]
    return members, ["", *table(rows, [*axes, *main], len(rows)), *_units(result, axes, main)]


def _units(result: "xr.Dataset", axes: list[str], columns: dict[str, "xr.DataArray"]) -> list[str]:
    shown = {axis: result[axis] for axis in axes} | columns
    units = [
        f"{name} in {unit}" for name, x in shown.items() if (unit := unit_of(x)) not in (None, "1")
    ]
    return [f"  Units: {', '.join(units)}"] if units else []


def _columns(result: "xr.Dataset", names: list[str]) -> dict[str, "xr.DataArray"]:
    """The variables with one number for each member: "omega" becomes "omega1" and "omega2"."""
    columns = {}
    for name in names:
        values = result[name]
        if "engine" not in values.dims:
            columns[name] = values
        elif values.sizes["engine"] <= _MOST_ENGINES:
            for number in values["engine"].values:
                columns[f"{name}{number}"] = values.sel(engine=number, drop=True)
        else:
            columns[f"min_{name}"] = values.min("engine", keep_attrs=True)
            columns[f"max_{name}"] = values.max("engine", keep_attrs=True)
    return columns


def _motion(result: "xr.Dataset", member: Entries) -> str:
    doubtful = not member["converged"] and member["regime"] != "failed"
    notes = ["backwards"] * bool(member["backwards"]) + (
        ["chaotic"] if member.get("chaotic") else ["unconverged"] * doubtful
    )
    return ", ".join([regime_name(member["regime"], result), *notes])
