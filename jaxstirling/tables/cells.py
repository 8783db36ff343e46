"""Split text into rows of cells, and read the numbers in them.

People write numbers with decimal commas, grouped digits and typographic signs.
"""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

# A tie goes to the earlier delimiter, which is the less likely to occur inside a cell.
DELIMITERS = ("\t", ";", ",", "|", " ")
COMMENT_MARKS = ("#", "%")  # NumPy, R and gnuplot write the first, and MATLAB the second
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?")  # such as #N/A

_PLAIN = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | {"＋": "+", "．": ".", "’": "'"}
    | dict.fromkeys("\xa0\u202f\u2009", " ")
)
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+){_EXPONENT}"
    )
    for mark, group in (".,", ",.")
}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a finite number.

    "1,5" reads only with a comma, "15" the same with both, and "1,500" differently with each.
    """
    cell = cell.translate(_PLAIN).strip()
    found = {
        mark: float(cell.translate(_TO_PYTHON[mark]))
        for mark, form in _FORMS.items()
        if form.fullmatch(cell)
    }
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def is_number(cell: str, mark: str | None = None) -> bool:
    """Whether the cell is a number with this decimal mark, or with either."""
    return mark in readings(cell) if mark else bool(readings(cell))


def whole(label: object) -> int | None:
    """The whole number that a label such as 3, 3.0 or "3" stands for, if any."""
    value = readings(str(label)).get(".")
    return int(value) if value is not None and value.is_integer() else None


class Row(NamedTuple):
    number: int  # the line on which it begins, from 1
    cells: list[str]  # without the empty ones at the end
    width: int  # the number of cells, with those empty ones

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def commented(self) -> bool:
        first = self.cell(0)
        return first.startswith(COMMENT_MARKS) and not _SPREADSHEET_ERROR.fullmatch(first)

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))


class BadQuotes(Exception):
    """A row cannot be split."""

    def __init__(self, row: int) -> None:
        self.row = row


def split_rows(content: str, delimiter: str, first: int = 1) -> Iterator[Row]:
    """The rows that are not empty, from line `first` on."""
    lines = itertools.islice(io.StringIO(content), first - 1, None)
    tidied = (_tidied(line, delimiter) for line in lines)
    reader = csv.reader(tidied, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = first
    try:
        for written in reader:
            cells = [cell.strip().strip("\u200b") for cell in written]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells, len(written))
            number = first + reader.line_num
    except csv.Error:
        raise BadQuotes(number) from None


def _tidied(line: str, delimiter: str) -> str:
    if delimiter == " ":
        return re.sub(r"^([#%]+) +(?=\S)", r"\1", line.strip()) + "\n"
    # Padding after a closing quote is harmless, but a strict reader would refuse it.
    return re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line) if '" ' in line else line


def counts_rows(cells: list[str]) -> bool:
    """Whether cells run 0, 1, 2, ... as pandas numbers rows, or 1, 2, 3, ... as R does."""
    return len(cells) > 1 and any(
        all(cell == str(number) for number, cell in enumerate(cells, first)) for first in (0, 1)
    )
