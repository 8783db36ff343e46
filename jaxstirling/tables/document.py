"""Open a text file or a workbook."""

import os
import re
from typing import NamedTuple

from .._checks import checked_path, one_of
from .rows import DELIMITERS
from .text import read_text
from .workbook import hidden_rows, is_workbook, read_workbook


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
        hidden = hidden_rows(path)
        return [
            Sheet(place, text, ("\t",), dialect.decimal, hidden_rows=hidden.get(name, frozenset()))
            for place, (name, text) in zip(places, texts.items(), strict=True)
        ]
    content, guessed = read_text(path, dialect.encoding)
    delimiters = tuple(each for each in DELIMITERS if each != dialect.decimal)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', content, re.IGNORECASE):
        content, delimiters = content[declared.end() - 1 :], (declared[1],)
    return [Sheet(str(path), content, delimiters, dialect.decimal, guessed)]
