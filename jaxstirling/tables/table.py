"""A table as rows of text, with the columns that its reader asked for."""

import dataclasses
import itertools
import logging
import re
import warnings
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from .._checks import InputError, listed, shortened
from .cells import Row, is_number, readings
from .document import Sheet
from .headers import Header, factor

# Each reader says here what it made of a file. The commands put that in their summary.
log = logging.getLogger("jaxstirling.tables")

_MOST_LISTED = 12  # headers in a message


@dataclasses.dataclass
class Table:
    """Rows of text, and what was recognised in the header above them."""

    sheet: Sheet
    delimiter: str
    rows: list[Row]
    headers: list[Header] = dataclasses.field(default_factory=list)  # none if there is no such row
    names: list[str | None] = dataclasses.field(default_factory=list)  # what each header means
    header_row: int = 1
    units_row: int | None = None
    counted_rows: bool = False  # the first column was taken for row numbers since it counts
    doubts: list[str] = dataclasses.field(default_factory=list)  # `accept` warns of these

    def take_header(
        self, cells: list[str], recognise: Callable[[Header], str | None] | None
    ) -> None:
        """Let the first row, divided into these cells, be the header."""
        self.header_row = self.rows.pop(0).number
        self.headers = [Header.of(cell) for cell in cells]
        self.names = [recognise(each) if recognise and each.text else None for each in self.headers]

    @property
    def width(self) -> int:
        return len(self.headers or self.rows[0].cells)

    @property
    def wanted(self) -> list[int]:
        """The columns whose header was recognised."""
        return [column for column, name in enumerate(self.names) if name]

    @property
    def columns(self) -> dict[str, int]:
        """The place of each recognised column. Two of one meaning are refused."""
        columns: dict[str, int] = {}
        for column, name in enumerate(self.names):
            if name and columns.setdefault(name, column) != column:
                raise self.twice(name, columns[name], column)
        return columns

    @property
    def filled(self) -> list[int]:
        """The columns that hold anything but the rows' own labels."""
        filled = [c for c in range(self.width) if any(row.cell(c) for row in self.rows)]
        if self.headers:
            while len(filled) > 1 and self.headers[filled[0]].is_index:
                filled.pop(0)
        return filled

    @property
    def starts_like_pandas(self) -> bool:
        """Whether the first row is 0, 1, ..., as pandas heads columns that have no names."""
        default = [str(column) for column in range(self.width)]
        return not self.headers and len(self.rows) > 1 and self.rows[0].cells == default

    def checked(self) -> "Table":
        """Refuse a table that is empty, or whose cells cannot be told apart."""
        if not self.rows:
            raise self.error("there are no rows of numbers")
        width = self.width
        for row in self.rows:
            if len(row.cells) > width:
                advice = "Give each column a header."
                if self.delimiter == ",":
                    advice = "Decimal commas need semicolons or tabs between the cells."
                raise self.error(
                    f"this row has {len(row.cells)} cells, but the first has {width}. {advice}",
                    row.number,
                    width,
                )
        if self.delimiter == " " and any(is_number(row.cell(width - 1)) for row in self.rows):
            for row in [row for row in self.rows if len(row.cells) < width][:1]:
                self.doubts.append(
                    f"row {row.number} lacks a cell, and spaces do not show which; it is taken "
                    "to be the last"
                )
        return self

    def accept(self, what: str, columns: Mapping[str, int], note: str = "") -> None:
        """Give the warnings that the reading has earned, and log what was read from where."""
        if hidden := sorted(self.sheet.hidden_rows & {row.number for row in self.rows}):
            self.doubts.append(
                f"hidden rows are read like the others: row {listed(hidden)}. To leave them out, "
                "delete them, or copy the visible rows to a new sheet."
            )
        for doubt in self.doubts:
            warnings.warn(f"{self.sheet.place}: {doubt}", stacklevel=3)
        sources = [f"{name} from {self.label(column)}" for name, column in columns.items()]
        parts = [what, listed(sources, _MOST_LISTED), note]
        log.info("Read %s: %s", self.sheet.place, "; ".join(filter(None, parts)))

    def header(self, column: int) -> Header:
        return self.headers[column] if column < len(self.headers) else Header.of("")

    def label(self, column: int) -> str:
        text = self.header(column).text
        return f"column {column + 1}" + (f" ({text!r})" if text else "")

    def error(self, problem: str, row: int | None = None, column: int | None = None) -> InputError:
        place = [self.sheet.place]
        if row is not None:
            place.append(f"row {row}")
        if column is not None:
            place.append(self.label(column))
        return InputError(f"{', '.join(place)}: {problem}")

    def twice(self, name: str, first: int, second: int) -> InputError:
        problem = f"both this column and {self.label(first)} could be {name}"
        return self.error(problem, self.header_row, second)

    def lacks(self, name: str, hint: str) -> InputError:
        found = ", ".join(repr(header.text) for header in self.headers[:_MOST_LISTED])
        problem = f"there is no column for {name} (found {found or 'no header'}). {hint}"
        return self.error(problem, self.header_row)

    def texts(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def scale(self, column: int, si_unit: str) -> float:
        """The factor from the unit in a column's header to `si_unit`, which is also the default."""
        unit = self.header(column).unit
        scale = factor(unit, si_unit) if unit else 1.0
        if scale is not None:
            return scale
        wanted = (
            "this column is dimensionless; SI units need a rig"
            if si_unit == "1"
            else f"use {si_unit}"
        )
        raise self.error(f"the unit {unit!r} does not fit: {wanted}", self.header_row, column)

    def numbers(self, columns: list[int]) -> Float[np.ndarray, "column row"]:
        """The values of some columns. They share one decimal mark."""
        texts = [self.texts(column) for column in columns]
        read = {cell: readings(cell) for cell in dict.fromkeys(itertools.chain(*texts))}

        def fault(cell: str, problem: str) -> InputError:
            row, column = min(
                (cells.index(cell), i) for i, cells in enumerate(texts) if cell in cells
            )
            return self.error(problem, self.rows[row].number, columns[column])

        for cell, values in read.items():
            if not cell:
                raise fault(cell, "the value is missing")
            if not values and cell.startswith("="):
                raise fault(cell, "the formula has no value yet; save the file from a spreadsheet")
            if not values:
                raise fault(cell, f"{shortened(cell)!r} is not a finite number")
        # The first cell that reads with only one mark tells which is in use.
        telling = (next(iter(values)) for values in read.values() if len(values) == 1)
        mark = self.sheet.decimal or next(telling, None)
        # A program that groups digits with commas has to quote them, even in a lone column.
        quoted = self.width == 1 and bool(re.search(r'"[-\d]+,\d+"', self.sheet.content))
        for cell, values in read.items():
            if mark is not None and mark not in values:
                raise fault(
                    cell, f"{cell!r} does not use {mark!r} as its decimal mark, as the rest do"
                )
            if len(set(values.values())) < 2:
                continue
            # The cell reads both ways, as "1.500" does. Its mark is taken for a decimal mark if it
            # is the usual one: a comma between semicolons, and a point in any other file.
            own = "." if "." in cell else ","
            usual = (own == ",") == (self.delimiter == ";") or (self.width == 1 and not quoted)
            if self.sheet.decimal is None and mark != own and (mark is not None or not usual):
                raise fault(
                    cell,
                    f"{cell!r} is ambiguous: it may be {values['.']:g} or {values[',']:g}. "
                    "Name the decimal mark with --decimal, or save without thousands separators.",
                )
            mark = mark or own
        return np.array([[read[cell][mark or "."] for cell in cells] for cells in texts])
