"""Excel workbooks, as tab-separated text."""

import contextlib
import csv
import io
import os
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import ParseError

from .._checks import InputError
from .text import SIZE_LIMIT

# A cell's XML is about eight times as long as its text.
_UNPACKED_LIMIT = 8 * SIZE_LIMIT


def is_workbook(path: str | os.PathLike[str]) -> bool:
    """Whether the file is an .xlsx workbook, whatever its name."""
    # A pipe can be read only once, so it must not be opened here.
    if not (os.path.isfile(path) and zipfile.is_zipfile(path)):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def read_workbook(path: str | os.PathLike[str], decimal: str = ".") -> dict[str, str]:
    """The visible sheets by name, starting with the one that was open when it was saved."""
    values, formulas = _cells(path, computed=True), _cells(path, computed=False)
    sheets = {}
    for name in values:
        text = io.StringIO()
        # A formula that no spreadsheet has computed yet must not pass for an empty cell.
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
            [_text(b if a is None else a, decimal) for a, b in zip(*rows, strict=True)]
            for rows in zip(values[name], formulas[name], strict=True)
        )
        sheets[name] = text.getvalue()
    return sheets


def hidden_rows(path: str | os.PathLike[str]) -> dict[str, frozenset[int]]:
    """The numbers of each sheet's rows that a filter or the user has hidden."""
    with _opened(path) as book:
        return {
            sheet.title: frozenset(n for n, row in sheet.row_dimensions.items() if row.hidden)
            for sheet in book.worksheets
        }


def _cells(path: str | os.PathLike[str], computed: bool) -> dict[str, list[tuple[object, ...]]]:
    with _opened(path, read_only=True, data_only=computed) as book:
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in visible:
            sheet.reset_dimensions()  # some programs state a wrong extent
        visible.sort(key=lambda sheet: sheet is not book.active)
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in visible}


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str], **options: bool) -> Iterator[Any]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > _UNPACKED_LIMIT:
                raise InputError(f"{path} is too large a workbook; save the sheet as CSV")
        with open(path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            yield openpyxl.load_workbook(file, **options)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, ParseError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is a damaged workbook ({error})") from None


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    # One line a row, so that messages give the spreadsheet's row numbers.
    return "" if value is None else " ".join(str(value).splitlines())
