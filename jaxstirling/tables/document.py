"""Open a file as sheets of text.

A text file is one sheet, in whatever encoding an editor or a spreadsheet gave it. Each sheet of an
Excel workbook becomes tab-separated text, so that one reader serves both kinds of file.
"""

import codecs
import contextlib
import csv
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree.ElementTree import ParseError

from .._checks import InputError, checked_path, one_of
from .cells import DELIMITERS

SIZE_LIMIT = 32 * 2**20  # bytes
_UNPACKED_LIMIT = 8 * SIZE_LIMIT  # a cell's XML is about eight times as long as its text
SAMPLE = 2000  # bytes from which an encoding is guessed; they hold some lines of any table

# UTF-32 comes first, because its little-endian mark begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"%PDF", b"\x93NUMPY")


class Dialect(NamedTuple):
    """What the user says about a file, where the file itself leaves it open."""

    encoding: str | None = None
    decimal: str | None = None


class Sheet(NamedTuple):
    """Text that may hold a table."""

    place: str  # for messages: the path, and the sheet's name if there are several
    content: str
    delimiters: tuple[str, ...]  # those that are possible
    decimal: str | None
    guessed_encoding: bool = False
    hidden_rows: frozenset[int] = frozenset()


def open_sheets(path: str | os.PathLike[str], dialect: Dialect) -> list[Sheet]:
    """A workbook's sheets, or a text file as a single one."""
    if dialect.decimal is not None:
        one_of("decimal mark", dialect.decimal, ".,")
    if is_workbook(checked_path("path", path)):
        texts = read_workbook(path, dialect.decimal or ".") or {"": ""}
        places = [f"{path}, sheet {name!r}" if len(texts) > 1 else str(path) for name in texts]
        hidden = _hidden_rows(path)
        return [
            Sheet(place, text, ("\t",), dialect.decimal, hidden_rows=hidden.get(name, frozenset()))
            for place, (name, text) in zip(places, texts.items(), strict=True)
        ]
    content, guessed = read_text(path, dialect.encoding)
    delimiters = tuple(each for each in DELIMITERS if each != dialect.decimal)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', content, re.IGNORECASE):
        content, delimiters = content[declared.end() - 1 :], (declared[1],)
    return [Sheet(str(path), content, delimiters, dialect.decimal, guessed)]


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> tuple[str, bool]:
    """The text, with "\\n" as its only line end, and whether a code page had to be guessed."""
    try:
        with open(checked_path("path", path), "rb") as file:
            raw = file.read(SIZE_LIMIT + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > SIZE_LIMIT:
        raise InputError(f"{path} is too large: the size limit is {SIZE_LIMIT // 2**20} MiB")
    not_text = InputError(f"{path} is neither text nor an .xlsx workbook; save it as CSV")
    if raw.startswith(_NOT_TEXT):
        raise not_text
    known = evident_encoding(raw, encoding)
    try:
        content, guessed = raw.decode(known or "utf-8"), False
    except LookupError:
        raise InputError(
            f"unknown encoding {encoding!r}; try one such as cp1252 or shift_jis"
        ) from None
    except UnicodeDecodeError as error:
        if known:
            raise InputError(f"{path} is not valid {known}, at byte {error.start}") from None
        # Digits are the same in every legacy code page, so only labels can come out wrong.
        content, guessed = raw.decode("cp1252", errors="replace"), True
    content = content.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in content:
        raise not_text
    for end in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029"):
        content = content.replace(end, "\n")
    return content, guessed


def evident_encoding(start: bytes, stated: str | None = None) -> str | None:
    """The encoding that a file's first bytes prove, or else the one that the user states."""
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    return marked or stated or _unmarked_utf16(start)


def _unmarked_utf16(raw: bytes) -> str | None:
    """Mostly ASCII text in UTF-16 has a zero in every other byte."""
    even, odd = raw[:SAMPLE:2], raw[1:SAMPLE:2]
    if 2 * odd.count(0) > len(odd) > 0:
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) > 0 else None


def is_workbook(path: str | os.PathLike[str]) -> bool:
    """Whether the file is an .xlsx workbook, whatever its name."""
    # A pipe can be read only once, so it must not be opened here.
    if not os.path.isfile(path):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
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


def _hidden_rows(path: str | os.PathLike[str]) -> dict[str, frozenset[int]]:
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
    # Each row must stay on one line, so that messages give the spreadsheet's row numbers.
    return "" if value is None else " ".join(str(value).splitlines())
