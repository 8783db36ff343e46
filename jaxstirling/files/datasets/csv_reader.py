"""Read a result's rows from CSV, also after pandas or a spreadsheet has saved them again."""

import io
import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._checks import InputError
from ...tables.numbers import readings
from ...tables.text import SAMPLE, evident_encoding
from ...tables.workbook import is_workbook, read_workbook
from .csv_writer import as_text, headers_of
from .metadata import COLUMN, ROW_COLUMN, Metadata, Variable, decode, is_own_column

# From version 3.1 on, pandas reads floats exactly without being asked.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_MOST_TITLES = 10  # lines above the header, such as a title that was added in a spreadsheet
_MISSING = ["", "nan", "NaN", "NA", "#N/A"]
# A spreadsheet writes truth values in the language of its menus.
_TRUTH = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "waar"), 1)
_TRUTH |= dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), 0)


class ResultRows(NamedTuple):
    """A result's values in the order of the file. Each has the shape (row,) or (row, engine)."""

    description: Metadata  # of the variables that the file still has, and those added
    values: dict[str, np.ndarray]
    written_at: np.ndarray | None  # each row's place when it was written, if that is known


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

    def rows(self) -> ResultRows:
        described = self._common_description()
        engines, variables = described["engine"], {}
        headers = {}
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
        # As text, since 3.780 may have grouped digits.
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
        return ResultRows(described, values, self._written_at(frame))

    def _common_description(self) -> Metadata:
        """One description for all rows, which may have come from several results."""
        first, *others = self.descriptions.values()
        common = Metadata(**first)
        for other in others:
            laws = "load_law", "coupling_law"
            for key in ("kind", "model", *laws, "unit_system", "engines", "network"):
                if other["attrs"].get(key) != first["attrs"].get(key):
                    raise InputError(f"{self.path} joins results that differ in their {key}")
            agreed = {k: v for k, v in common["attrs"].items() if other["attrs"].get(k) == v}
            common["attrs"] = {"start": "varied"} | agreed if "start" in first["attrs"] else agreed
            common["variables"] = common["variables"] | other["variables"]
            if other["sizes"] != first["sizes"]:
                common["sizes"] = {}
        for key in ("format_version", "jaxstirling_version"):
            common["attrs"][key] = first["attrs"][key]
        return common

    def _written_at(self, frame: pd.DataFrame) -> np.ndarray | None:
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
        # An integer has no way to be missing.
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
        # With both readings left, the mark that the cell has is its decimal mark.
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
