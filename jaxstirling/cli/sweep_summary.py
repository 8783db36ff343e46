"""What `jaxstirling sweep` prints: the counts, the best member, and a small sweep's table."""

from typing import TYPE_CHECKING

import numpy as np

from ..analysis.regimes import driven_backwards, turns
from ..ensemble.output.dataset import SPECTRUM
from ..ensemble.output.samples import STANDARD_ERROR
from ..solve.averaging.regime import Regime
from .summary import Entries, census, quantity, records, regime_name, table, unit_of

if TYPE_CHECKING:
    import xarray as xr

_MOST_MEMBERS = 64  # a larger sweep is better read from a file than printed
_MOST_ENGINES = 4  # with more engines, the table shows only the lowest and the highest value
_ROUGH = {"error": ".0e", "lyapunov1": ".1e"}  # columns that are known to few digits


def summary(
    result: "xr.Dataset", axes: list[str], seconds: float, saved: bool
) -> tuple[Entries, list[str]]:
    """A heading, the counts and the best member. A small sweep that was not `saved` is listed."""
    is_noisy = "failed_share" in result
    entries, counts = _noisy_census(result) if is_noisy else census(result)
    device, resumed = result.attrs["device"], result.attrs["members_resumed"]
    heading = "1 member" if entries["members"] == 1 else f"{entries['members']:,} members"
    if axes and "case" not in result.dims:
        heading += f" ({' x '.join(f'{result.sizes[axis]} {axis}' for axis in axes)})"
    lines = [f"{heading} in {seconds:.1f} s on {device}, compiling included", *counts]
    if resumed:
        lines.append(f"  {resumed:,} members came from the checkpoint.")

    best = None
    if highest := _best(result, is_noisy):
        name, member = highest
        where = [axis for axis in axes if axis != "start" or axis in result.dims]
        best = {key: member[key].item() for key in (name, *where)}
        place = [f"{axis} {quantity(member[axis], digits=4)}" for axis in where]
        line = f"  Highest {name}: {quantity(member[name])}"
        lines.append(f"{line}, at {', '.join(place)}" if place else line)
    entries |= {"seconds": seconds, "device": device, "resumed": resumed, "best": best}

    if not saved and entries["members"] <= _MOST_MEMBERS:
        entries["results"], rows = (_noisy_listing if is_noisy else _listing)(result, axes)
        lines += rows
    elif not saved:
        lines.append(
            f"  Add -o FILE to keep the numbers. Up to {_MOST_MEMBERS} members are listed."
        )
    return entries, lines


def _noisy_census(result: "xr.Dataset") -> tuple[Entries, list[str]]:
    """Say what the means of a noisy sweep are over. It has standard errors, and no regimes."""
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
    return {"members": result["power"].size, "failed": failed, **settings}, lines


def _best(result: "xr.Dataset", is_noisy: bool) -> tuple[str, "xr.Dataset"] | None:
    """Find the converged member with the highest efficiency or, failing that, the most power.

    Returns the name of that variable and the member. The efficiency counts only where all engines
    work, because a stalled engine's heat depends on the angle at which it stopped.
    """
    usable, working = result["power"].values > 0, ~driven_backwards(result).values
    if not is_noisy:
        usable &= result["converged"].values
        working &= turns(result["regime"].values)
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
    names = ["omega", "power", last, "locked_share"]
    main = _columns(result, names)
    errors = _columns(result, [name + STANDARD_ERROR for name in names])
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
    units = [f"{name} in {unit_of(values)}" for name, values in shown.items() if unit_of(values)]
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
    """The regime in words, followed by whatever is unusual about it."""
    words = [regime_name(member["regime"], result)]
    if member["backwards"]:
        words.append("backwards")
    if member.get("chaotic"):
        words.append("chaotic")
    elif not member["converged"] and member["regime"] != "failed":
        words.append("unconverged")
    return ", ".join(words)
