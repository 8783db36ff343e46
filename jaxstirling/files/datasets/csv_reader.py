"""Read a result from CSV, also after pandas or a spreadsheet has saved it again.

The columns are parsed as the description in the header says (see `metadata.py`). Then the rows,
which may be in any order and of which any may be missing, are folded back into the result's grid.
"""

import io
import itertools
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..._checks import InputError
from ...tables.cells import readings
from ...tables.document import SAMPLE, evident_encoding, is_workbook, read_workbook
from .csv_writer import as_text, headers_of
from .metadata import COLUMN, ROW_COLUMN, Metadata, Variable, conflict, decode, is_own_column

# From version 3.1 on, pandas reads floats exactly without being asked.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_MOST_TITLES = 10  # lines above the header, such as a title that was added in a spreadsheet
_MISSING = ["", "nan", "NaN", "NA", "#N/A"]
# A spreadsheet writes truth values in the language of its menus.
_TRUTH = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "waar"), 1)
_TRUTH |= dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), 0)

Values = dict[str, np.ndarray]  # each variable's cells, of shape (row,) or (row, engine)
Places = dict[str, np.ndarray]  # each row's position along each dimension


class ResultFile:
    """A CSV file, or a workbook made from one, and the descriptions in its rows."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = next(iter(read_workbook(path).values()), "") if is_workbook(path) else None
        self._dialect = self._find_dialect()
        written = (header.strip() for header in self._frame(nrows=0).columns)
        self._headers = _respelt(written, (COLUMN, ROW_COLUMN))
        self._cells = self._frame(names=self._headers, usecols=[COLUMN], dtype="category")[COLUMN]
        self.descriptions = decode(self._cells.unique().dropna(), self._headers)
        if not self.descriptions:
            raise InputError(
                f"{path} is no jaxstirling result, or has lost the rows that held its settings: "
                f"the column {COLUMN} is empty"
            )

    def _find_dialect(self) -> dict[str, str | int | bool]:
        encoding = "utf-8"
        if self._text is None:
            with open(self.path, "rb") as file:
                encoding = evident_encoding(file.read(SAMPLE)) or _utf8_or_windows(self.path)
            with open(self.path, encoding=encoding, errors="replace") as text:
                lines = list(itertools.islice(text, _MOST_TITLES + 1))
        else:
            lines = list(itertools.islice(io.StringIO(self._text), _MOST_TITLES + 1))
        for (skipped, line), mark in itertools.product(enumerate(lines), ",;\t"):
            header = rf'(^\ufeff?|{mark})(?P<padding> *)"?{COLUMN} *"? *({mark}|$)'
            is_title = line.strip(f'{mark} "\n').lower() == COLUMN
            if (found := re.search(header, line, re.IGNORECASE)) and not is_title:
                layout = {"skiprows": skipped, "skipinitialspace": bool(found["padding"])}
                return {"sep": mark, "encoding": encoding, **layout}
        raise InputError(
            f"{self.path} is no jaxstirling result: it has no column {COLUMN}, which holds the "
            "settings. pandas.read_csv reads a plain table."
        )

    def _frame(self, **options: object) -> pd.DataFrame:
        source = self.path if self._text is None else io.StringIO(self._text)
        return pd.read_csv(
            source, header=0, keep_default_na=False, low_memory=False, **self._dialect, **options
        )

    def dataset(self) -> xr.Dataset:
        """Where no row is left, an axis loses that value and a grid gets a hole."""
        described = self._common_description()
        frame, values = self._read_columns(described)
        count = len(frame)
        for places in _arrangements(described["sizes"], values, self._written_at(frame), count):
            if (result := _folded(described, values, places, count)) is not None:
                return result
        problem = f"{self.path} was edited or joined, and its rows no longer form a grid"
        if described["attrs"].get("kind") != "sweep":
            raise InputError(problem)
        warnings.warn(f"{problem}, so each is one case", stacklevel=4)
        return _as_cases(described, values, count)

    def _read_columns(self, described: Metadata) -> tuple[pd.DataFrame, Values]:
        """Parse the rows, and update the description for columns that were dropped or added."""
        engines, variables, headers = described["engine"], {}, {}
        expected = [
            headers_of(n, about["dims"], engines) for n, about in described["variables"].items()
        ]
        self._headers = _respelt(self._headers, itertools.chain(*expected))
        for name, about in described["variables"].items():
            wanted = headers_of(name, about["dims"], engines)
            # A spreadsheet drops the apostrophe that guards a header.
            wanted = [each if each in self._headers else each.removeprefix("'") for each in wanted]
            if any(header in self._headers for header in wanted):
                headers[name], variables[name] = wanted, about
        texts = [h for name in headers if variables[name]["dtype"] == "str" for h in headers[name]]
        # Integers are read as text, since the point in 3.780 may group their digits.
        counts = [h for name in headers if "int" in variables[name]["dtype"] for h in headers[name]]
        frame = self._frame(
            names=self._headers,
            dtype=dict.fromkeys([*texts, *counts, ROW_COLUMN], str) | {COLUMN: "category"},
            na_values={h: _MISSING for h in self._headers if h not in (*texts, COLUMN)},
            **_EXACT_FLOATS,
        )
        frame = frame[(frame.notna() & (frame != "")).any(axis=1)]

        values = {}
        for name, about in variables.items():
            cells = frame.reindex(columns=headers[name])
            values[name] = self._parsed(name, cells, about)
            if "engine" not in about["dims"]:
                values[name] = values[name][:, 0]
        known = {header for each in headers.values() for header in each}
        for header in self._headers:
            is_index = re.fullmatch(r"Unnamed: [\d.]+|index", header)
            if not (header in known or header in values or is_index or is_own_column(header)):
                values[header] = frame[header].to_numpy()
                dims = list(described["sizes"])
                dtype = "str" if values[header].dtype.kind in "OUT" else values[header].dtype.name
                variables[header] = Variable(dims=dims, dtype=dtype, attrs={}, coordinate=False)
        if "start" not in variables and described["attrs"].get("start") == "varied":
            starts = {cell: each["attrs"].get("start") for cell, each in self.descriptions.items()}
            if len(set(starts.values())) > 1:
                values["start"] = frame[COLUMN].map(starts).to_numpy(object)
                variables["start"] = Variable(dims=[], dtype="str", attrs={}, coordinate=True)
        described["variables"] = variables
        return frame, values

    def _common_description(self) -> Metadata:
        """One description for all rows, which may have come from several results."""
        if key := conflict(self.descriptions.values()):
            raise InputError(f"{self.path} joins results that differ in their {key}")
        first, *others = self.descriptions.values()
        common = Metadata(**first)
        for other in others:
            agreed = {k: v for k, v in common["attrs"].items() if other["attrs"].get(k) == v}
            common["attrs"] = {"start": "varied"} | agreed if "start" in first["attrs"] else agreed
            common["variables"] = common["variables"] | other["variables"]
            if other["sizes"] != first["sizes"]:
                common["sizes"] = {}
        for key in ("format_version", "jaxstirling_version"):
            common["attrs"][key] = first["attrs"][key]
        return common

    def _written_at(self, frame: pd.DataFrame) -> np.ndarray | None:
        """Each row's place when it was written, if the file still says so."""
        if ROW_COLUMN not in frame:
            return None
        if (lost := np.flatnonzero(frame[ROW_COLUMN].isna())).size:
            raise InputError(
                f"{self.path}, row {frame.index[lost[0]] + 2}: this row was cut short or added, "
                f"since it has no {ROW_COLUMN}; delete it"
            )
        return _numbers(frame[ROW_COLUMN], {}, whole=True).astype(np.int64)

    def _parsed(self, name: str, cells: pd.DataFrame, about: Variable) -> np.ndarray:
        if about["dtype"] == "str":
            texts = cells.fillna("").to_numpy(object)
            texts = np.vectorize(lambda cell: cell.removeprefix("'"), otypes=[object])(texts)
            return np.where(texts == "", np.nan, texts) if about.get("missing") else texts
        dtype, attrs = np.dtype(about["dtype"]), about["attrs"]
        if dtype.kind not in "biuf":
            return cells.to_numpy().astype(dtype)
        meanings = attrs.get("flag_meanings", "").split()
        words = _TRUTH | dict(zip(meanings, attrs.get("flag_values", ()), strict=False))
        try:
            values = np.column_stack(
                [_numbers(column, words, dtype.kind != "f") for _, column in cells.items()]
            )
        except ValueError as error:
            raise InputError(f"{self.path}, column {as_text(name)}: {error}") from None
        with np.errstate(invalid="ignore"):
            typed = values.astype(dtype)
        # A column of integers that has holes must stay one of floats.
        return typed if dtype.kind == "f" or (typed == values).all() else values


def _respelt(headers: Iterable[str], expected: Iterable[str]) -> list[str]:
    """The headers, with any that is an expected one in another letter case put right."""
    headers, expected = list(headers), set(expected)
    absent = {name.lower(): name for name in expected - set(headers)}
    return [each if each in expected else absent.pop(each.lower(), each) for each in headers]


def _numbers(column: pd.Series, words: dict[str, int], whole: bool) -> np.ndarray:
    """A column's numbers, which may be words, or written as a spreadsheet shows them."""
    if column.dtype.kind in "biuf":
        return column.to_numpy()

    def number(text: str) -> float:
        if text in words or text.isdecimal():
            return words[text] if text in words else int(text)
        found = readings(text)
        if whole:
            found = {mark: value for mark, value in found.items() if value.is_integer()} or found
        if not found:
            return float(text)  # such as inf, or else an error that quotes it
        # If the cell still reads both ways, the mark in it is taken for the decimal mark.
        return found.get("," if "," in text else ".", next(iter(found.values())))

    codes, cells = pd.factorize(column)
    values = np.array([number(str(cell).strip().lower()) for cell in cells])
    # A missing cell has the code -1.
    return (np.append(values, np.nan) if (codes < 0).any() else values)[codes]


def _utf8_or_windows(path: Path) -> str:
    try:
        with open(path, encoding="utf-8") as file:
            while file.read(2**20):
                pass
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _arrangements(
    sizes: dict[str, int], values: Values, written_at: np.ndarray | None, count: int
) -> Iterator[Places]:
    """Where the rows may belong: where they were written, or else where their coordinates say."""
    if written_at is None and count == math.prod(sizes.values()):
        written_at = np.arange(count)
    if written_at is not None and written_at.max() < math.prod(sizes.values()):
        along = np.unravel_index(written_at, tuple(sizes.values())) if sizes else ()
        yield {dim: _ranks(index) for dim, index in zip(sizes, along, strict=True)}
    if sizes and all(dim in values and not pd.isna(values[dim]).any() for dim in sizes):
        yield {dim: _ranks(values[dim]) for dim in sizes}


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _folded(description: Metadata, values: Values, places: Places, count: int) -> xr.Dataset | None:
    """The dataset, or `None` if rows share a place or disagree about a value that they share."""
    sizes = {dim: int(place.max()) + 1 for dim, place in places.items()}
    taken = np.ravel_multi_index(tuple(places.values()), tuple(sizes.values())) if sizes else [0]
    if len(np.unique(taken)) < count:
        return None
    result = xr.Dataset(attrs=description["attrs"])
    for name, about in description["variables"].items():
        dims = [dim for dim in about["dims"] if dim != "engine"]
        if not set(dims) <= set(places):
            return None
        column, shape = values[name], tuple(sizes[dim] for dim in dims)
        cell = (
            np.ravel_multi_index([places[d] for d in dims], shape) if dims else np.zeros(count, int)
        )
        source = np.full(math.prod(shape), -1)  # the row that fills each cell, if there is one
        source[cell] = np.arange(count)
        kept = column[source]
        if not ((kept[cell] == column) | (pd.isna(kept[cell]) & pd.isna(column))).all():
            return None
        if (source < 0).any():
            kept = kept.astype(float) if kept.dtype.kind in "biu" else kept
            kept[source < 0] = np.nan
        attrs = dict(about["attrs"])
        if "flag_values" in attrs:
            attrs["flag_values"] = np.array(attrs["flag_values"], np.int8)
        kept = kept.reshape(shape + column.shape[1:])
        variable = xr.Variable([*dims, "engine"][: kept.ndim], kept, attrs)
        target = result.coords if about["coordinate"] else result
        target[name] = variable.transpose(*about["dims"])
    if (engines := description["engine"]) is not None:
        result.coords["engine"] = ("engine", engines) if np.ndim(engines) else engines
    return result


def _as_cases(description: Metadata, values: Values, count: int) -> xr.Dataset:
    """A list of members, in which only the parameters that never change stay single values."""
    description["variables"].pop("case", None)
    for name, about in description["variables"].items():
        constant = about["coordinate"] and (values[name] == values[name][0]).all()
        about["dims"] = ["case"] * (not constant) + ["engine"] * ("engine" in about["dims"])
        if not constant and name != "start":
            description["attrs"].pop(name, None)
    result = _folded(description, values, {"case": np.arange(count)}, count)
    assert result is not None  # every row has a place of its own
    return result.assign_coords(case=np.arange(count))
