"""Tables of measured speed against temperature difference."""

import itertools
import numbers
import os
import re
from collections.abc import Mapping

import numpy as np

from ..._checks import InputError, one_of
from ...lab.measurements import Measurements
from ...model.loads import LOAD_LAWS
from ...tables.document import Dialect
from ...tables.headers import Header, absolute_zero, factor, is_unit, name_key
from ...tables.reader import Schema, read_table
from ...tables.table import Table
from ...tables.totals import drop_totals

_SPEEDS = {"w", "omega", "ω", "speed", "rate", "rotationrate", "rotationspeed", "angularspeed"}
_SPEEDS |= {"angularvelocity", "frequency", "freq", "f", "rpm", "hz", "meanspeed"}
_SPREADS = ("sd", "std", "stdev", "stddev", "standarddeviation", "uncertainty", "err", "error")
_SI = {"delta_t": "K", "sd": "rad/s"}
_PLATES = ("top", "bottom")


def _plate_names(*places: str) -> set[str]:
    """The keys of headers such as "T_top", "top plate", "Temp. top" and "T_top_C"."""
    words = ("", "t", "temp", "temperature")
    parts = itertools.product(words, places, ("", "plate"), words, ("", "c"))
    return set(map("".join, parts))


_HOT, _COLD = _plate_names("hot", "warm"), _plate_names("cold", "cool")
# The plates of such an engine never differ by this many kelvins, unless °C and K were mixed up.
_WIDEST_GAP = 200
_GATE_LEVELS = ({"0", "1"}, {"0.0", "1.0"}, {"0,0", "1,0"}, {"false", "true"}, {"low", "high"})
_NAMES = {
    "delta_t": {"dt", "deltat", "temperaturedifference", "tempdiff", "tempdifference"}
    | {"temperaturedifferencedeltat"},
    "top": _plate_names("top", "upper") | _COLD,
    "bottom": _plate_names("bottom", "bot", "lower") | _HOT,
    "speed": _SPEEDS,
    "sd": {*_SPREADS, *(x for s in _SPEEDS for d in _SPREADS for x in (s + d, d + s))},
    "load": {"load", "load1", "torque", "loadtorque"},
}


def load_measurements(
    path: str | os.PathLike[str],
    *,
    speed_unit: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    load_law: str = "constant",
) -> Measurements:
    """Read measured speeds from a table, and convert them to SI units.

    Args:
        path: A text table or a workbook, with columns for the temperature difference, or for
            both plates' temperatures, and for the speed. It may have the speed's standard
            deviation and the load too.
        speed_unit: "Hz", "rpm" or "rad/s". Needed unless the header gives the unit.
        columns: The columns to use for "delta_t", "top", "bottom", "speed", "sd" or "load", where
            the usual names do not apply. Each is a header, or a number counted from 1.
        encoding: The file's code page, if it is neither Unicode nor Windows-1252.
        decimal: "." or ",", if the numbers leave the decimal mark open.
        load_law: The rig's, which decides the unit of a column of loads.
    """
    chosen = _choices(columns)
    units = _SI | {"load": LOAD_LAWS[one_of("load_law", load_law, LOAD_LAWS)].si_unit}
    if speed_unit is not None and (
        not isinstance(speed_unit, str) or factor(speed_unit, "rad/s") is None
    ):
        raise InputError(f"speed_unit must be Hz, rpm or rad/s, got {speed_unit!r}")

    def recognise(header: Header) -> str | None:
        picked = (name for name, choice in chosen.items() if _is_headed(header, choice))
        # The plates count as one quantity, or a preamble that lists both would rival the header.
        usual = _usual_meaning(header)
        return next(picked, None) or ("plates" if usual in _PLATES else usual)

    by_number = any(isinstance(choice, int) for choice in chosen.values())
    schema = Schema(recognise, by_number=by_number)
    table = read_table(path, Dialect(encoding, decimal), schema)
    if table.starts_like_pandas:
        table.take_header(table.rows[0].cells, None)
        table.doubts.append("the first row, 0, 1, ..., is taken for a header as pandas writes one")
    places = _places(table, chosen)
    wanted = list(places.values())
    drop_totals(table, wanted)
    # Drop the last rows if they only continue a longer series in other columns.
    while len(table.rows) > 1 and not any(table.rows[-1].cell(column) for column in wanted):
        table.rows.pop()

    values = dict(zip(places, table.numbers(wanted), strict=True))
    speed_scale = _speed_scale(table, places["speed"], speed_unit)
    for name, column in places.items():
        if name in _PLATES:
            continue
        if name == "speed" or (name == "sd" and not table.header(column).unit):
            values[name] *= speed_scale
        else:
            values[name] *= table.scale(column, units[name])
    if "delta_t" not in values:
        values["delta_t"] = _difference(table, places, values.pop("top"), values.pop("bottom"))
    if "bottom" not in chosen and "bottom" in places:
        _point_out_hot_plate(table, places["bottom"])
    for row in np.flatnonzero(values.get("sd", np.zeros(0)) < 0):
        raise table.error(
            "a standard deviation cannot be negative", table.rows[row].number, places["sd"]
        )
    low, high = values["delta_t"].min(), values["delta_t"].max()
    table.accept(f"{len(table.rows):,} measurements from {low:g} to {high:g} K", places)
    measurements = Measurements(**values)
    measurements.row[:] = [row.number for row in table.rows]
    return measurements


def _choices(columns: Mapping[str, str | int] | None) -> dict[str, str | int]:
    """The user's choices, with numbers as integers."""
    if not isinstance(columns or {}, Mapping):
        raise InputError(f"columns must be a dictionary such as {{'speed': 2}}, got {columns!r}")
    chosen = dict(columns or {})
    if unknown := set(chosen) - set(_NAMES):
        raise InputError(f"columns names {sorted(unknown)}, but takes only {', '.join(_NAMES)}")
    if "delta_t" in chosen and set(_PLATES) & set(chosen):
        raise InputError("choose a column for delta_t, or those of the plates, but not both")
    for name, choice in chosen.items():
        if isinstance(choice, str) and not re.fullmatch(r"-?\d+", choice.strip()):
            continue
        if isinstance(choice, bool) or not isinstance(choice, (str, numbers.Integral)):
            raise InputError(f"the column for {name} must be a header or a number, got {choice!r}")
        chosen[name] = int(choice)
        if int(choice) < 1:
            raise InputError(f"columns are counted from 1, but the one for {name} is {choice}")
    return chosen


def _is_headed(header: Header, choice: str | int) -> bool:
    return isinstance(choice, str) and name_key(choice) in (header.key, name_key(header.text))


def _usual_meaning(header: Header) -> str | None:
    return next((name for name, keys in _NAMES.items() if header.key in keys), None)


def _places(table: Table, chosen: dict[str, str | int]) -> dict[str, int]:
    """The column of each quantity: the chosen one, or else the one with a usual header."""
    places = {name: _chosen_place(table, name, choice) for name, choice in chosen.items()}
    for (first, one), (second, other) in itertools.combinations(places.items(), 2):
        if one == other:
            raise table.error(f"it is chosen for both {first} and {second}", None, one)
    usual = [_usual_meaning(h) for c, h in enumerate(table.headers) if c not in places.values()]
    has_difference = "delta_t" in (*chosen, *usual)
    by_plates = set(_PLATES) & {*chosen} or (set(_PLATES) & {*usual} and not has_difference)
    if "delta_t" in chosen:
        _refuse_a_plate(table, places["delta_t"])
    for name in _NAMES:
        if name in (*places, *(("delta_t",) if by_plates else _PLATES)):
            continue
        found = [
            column
            for column, header in enumerate(table.headers)
            if _usual_meaning(header) == name and column not in places.values()
        ]
        if name == "sd" and "speed" in chosen:
            found = _own_deviations(table, places, found)
        if name == "load" and "delta_t" in chosen and _has_rival(table, places, "delta_t"):
            found = [column for column in found if _follows(table, column, places)]
        if len(found) > 1:
            raise table.twice(name, found[0], found[1])
        if found:
            places[name] = found[0]
        elif name not in ("sd", "load"):
            raise _missing(table, name, has_speed="speed" in (*chosen, *usual))
    unused = [h.text for h in table.headers if "load" in h.key or "torque" in h.key]
    if unused and "load" not in places:
        table.doubts.append(f"{unused[0]!r} is not used as the load; --load-column names it")
    return {name: places[name] for name in _NAMES if name in places}


def _missing(table: Table, name: str, has_speed: bool) -> InputError:
    """The error for a table that lacks a column."""
    for column in range(0 if has_speed else table.width):
        if {cell.lower() for cell in table.texts(column)} in _GATE_LEVELS:
            return table.error(
                f"this looks like the raw log of a light gate, since {table.label(column)} only "
                "switches between two levels. It lacks the speed: a fit needs one row for each "
                "steady run, with its mean speed and its temperature difference. The manual's "
                "page on real engines shows how to get those from such a log."
            )
    hint = f"Give its header or its number with --{name.replace('_', '-')}-column"
    if name == "delta_t":
        hint += ", or the plates' temperatures with --top-column and --bottom-column"
    return table.lacks(f"the {name} plate" if name in _PLATES else name, f"{hint}.")


def _refuse_a_plate(table: Table, column: int) -> None:
    """One plate's 32 °C must not pass for a difference of 32 K."""
    header = table.header(column)
    advice = "Give both plates' temperatures with --top-column and --bottom-column."
    if _usual_meaning(header) in _PLATES:
        problem = f"this is one plate's temperature, and not the difference delta_t. {advice}"
        raise table.error(problem, table.header_row, column)
    in_degrees = header.unit and factor(header.unit, "K") and absolute_zero(header.unit)
    if in_degrees and not re.search("^d|delta|diff", header.key):
        table.doubts.append(
            f"{table.label(column)} is read as a difference. Is it one plate's? {advice}"
        )


def _difference(
    table: Table, places: dict[str, int], top: np.ndarray, bottom: np.ndarray
) -> np.ndarray:
    """The bottom plate's temperature less the top's, in K. One stated unit serves for both."""
    columns = [places[name] for name in _PLATES]
    kelvins = []
    for values, own, other in zip((top, bottom), columns, columns[::-1], strict=True):
        stated = own if table.header(own).unit else other
        scale = table.scale(stated, "K")
        kelvins.append(scale * (values - absolute_zero(table.header(stated).unit or "K")))
    difference = np.round(kelvins[1] - kelvins[0], 10)  # without the rounding of the two offsets
    for row in np.flatnonzero(abs(difference) > _WIDEST_GAP):
        raise table.error(
            f"the plates differ by {abs(difference[row]):g} K. If their units differ, write them "
            "in the headers, as in 'T_top (°C)' and 'T_bottom (K)'.",
            table.rows[row].number,
        )
    return difference


def _point_out_hot_plate(table: Table, bottom: int) -> None:
    if table.headers[bottom].key in _HOT:
        table.doubts.append(
            f"{table.label(bottom)} is taken for the bottom plate. If the hot plate was on top, "
            "say so with --top-column and --bottom-column."
        )


def _chosen_place(table: Table, name: str, choice: str | int) -> int:
    if isinstance(choice, int):
        if choice > table.width:
            raise table.lacks(name, f"There are only {table.width} columns, not {choice}.")
        return choice - 1
    found = [c for c, header in enumerate(table.headers) if header.text == choice]
    found = found or [c for c, header in enumerate(table.headers) if _is_headed(header, choice)]
    if not found:
        raise table.lacks(name, f"No header is {choice!r}.")
    if len(found) > 1:
        raise table.twice(f"{name}; choose one by its number", found[0], found[1])
    return found[0]


def _own_deviations(table: Table, places: dict[str, int], usual: list[int]) -> list[int]:
    """The deviations of the chosen speeds. A table of several runs has those of others too."""
    if not table.headers:
        return []
    speed = table.headers[places["speed"]].key
    own_keys = {key for spread in _SPREADS for key in (speed + spread, spread + speed)}
    own = [column for column, header in enumerate(table.headers) if header.key in own_keys]
    if len(own) == 1 and [header.key for header in table.headers].count(speed) == 1:
        return own
    if not _has_rival(table, places, "speed"):
        return usual
    return [column for column in {*own, *usual} if _follows(table, column, places)]


def _has_rival(table: Table, places: dict[str, int], name: str) -> bool:
    """Whether another column holds the same quantity, to judge by its header."""
    if not table.headers:
        return False
    stem = re.sub(r"\d", "", table.headers[places[name]].key)
    return any(
        re.sub(r"\d", "", header.key) == stem
        or any(name_key(word) in _NAMES[name] for word in re.split(r"[\W_\d]+", header.name))
        or _usual_meaning(header) == name
        for column, header in enumerate(table.headers)
        if column not in places.values() and _usual_meaning(header) != "sd"
    )


def _follows(table: Table, column: int, places: dict[str, int]) -> bool:
    """Whether a column comes straight after the speed, or after other columns of its run."""
    between = range(places["speed"] + 1, column)
    return column > places["speed"] and all(
        c in places.values() or _usual_meaning(table.headers[c]) == "load" for c in between
    )


def _speed_scale(table: Table, column: int, speed_unit: str | None) -> float:
    header = table.header(column)
    stated = header.unit or (header.key if header.key in ("rpm", "hz") else None)
    from_header = factor(stated, "rad/s") if stated else None
    from_user = factor(speed_unit, "rad/s") if speed_unit else None
    # "1/s" is used for turns and for radians alike, so the user has to settle it.
    if stated and from_header is None and (is_unit(stated) or name_key(stated) not in ("1s", "s1")):
        problem = f"the unit {stated!r} is not Hz, rpm or rad/s"
    elif from_header and from_user and from_header != from_user:
        problem = f"the header says {stated}, but the speed unit was given as {speed_unit}"
    elif scale := from_header or from_user:
        return scale
    else:
        problem = (
            "the speed has no unit. Give --speed-unit Hz, rpm or rad/s, or write it in the "
            "header: 'speed (Hz)'"
        )
    raise table.error(problem, table.header_row, column)
