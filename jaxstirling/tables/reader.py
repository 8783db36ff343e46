"""Find the table in a file: list the ways to read it, weigh the evidence, and take the best.

A way to read a sheet is a layout: a delimiter and a header. The header need not be split as the
rows are: NumPy writes whatever line it is given, and R leaves out the cell above the row names.
"""

import contextlib
import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._checks import InputError, listed
from .cells import COMMENT_MARKS, DELIMITERS, BadQuotes, Row, counts_rows, is_number, split_rows
from .document import Dialect, Sheet, open_sheets
from .headers import Header, is_unit
from .table import Table

# Layouts are judged on the top of a file only. No instrument's preamble is longer.
_TOP_ROWS, _TOP_CHARACTERS = 200, 2**20
# A cell like this is a value gone wrong, and must not be skipped as a title.
_SPOILT_VALUE = re.compile(r"[-+−]?\.?\d\S*|#?n/?a|nan|-?inf|[-?]+", re.IGNORECASE)
_LETTER_OF_A_WORD = re.compile(r"(?<![\d.])[^\W\d]")
_WORD_AND_UNIT = re.compile(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?")


class Schema(NamedTuple):
    """What a reader looks for."""

    recognise: Callable[[Header], str | None]  # which wanted column a header is, if any
    required: tuple[str, ...] = ()  # a comment that lacks one of these is no header
    by_number: bool = False  # whether columns are picked by number, so that any header will do


class Evidence(NamedTuple):
    """How well a layout explains a sheet. A field counts only where those before it tie."""

    known: int  # wanted columns that the header names
    values: int  # numbers under those headers or, with none, in rows of nothing but numbers
    order: int  # larger if fewer headers are unknown or, with no header, if the rows are regular


class Layout(NamedTuple):
    sheet: Sheet
    evidence: Evidence
    delimiter: str
    header: Row | None
    sample: dict[str, list[str]]  # the first cells of each wanted column
    counted_rows: bool = False  # a column was taken for row numbers only because it counts


class _Split(NamedTuple):
    """One way to divide a header's line."""

    cells: list[str]
    least_known: int = 1  # wanted columns that it must name to count as a header
    counted_rows: bool = False


def read_table(path: str | os.PathLike[str], dialect: Dialect, schema: Schema) -> Table:
    """The table that explains a file best. It has rows, and none is too wide."""
    return find_table(open_sheets(path, dialect), schema).checked()


def find_table(sheets: list[Sheet], schema: Schema | None) -> Table:
    """The table that explains the sheets best, however badly. With no schema, it has no header."""
    by_sheet = [
        sorted(_layouts(sheet, schema), key=lambda layout: layout.evidence, reverse=True)
        for sheet in sheets
    ]
    # If two sheets both suit, read the one that was left open, which comes first.
    by_sheet.sort(key=lambda ranked: _suitability(ranked[0]), reverse=True)
    best, *others = by_sheet[0]
    table = _table(best, schema)
    for rival in others:
        if rival.evidence == best.evidence and (doubt := _disagreement(best, rival)):
            table.doubts.append(doubt)
            break
    for rival, *_ in by_sheet[1:]:
        if _suitability(rival) == _suitability(best):
            table.doubts.append(
                f"this sheet was read, but {rival.sheet.place} could be meant too. Save the "
                "workbook with the right sheet open, or with no other."
            )
            break
    return table


def _suitability(layout: Layout) -> tuple[int, bool, bool]:
    """The evidence, without what merely grows with the length of a sheet."""
    evidence = layout.evidence
    return evidence.known, evidence.values > 0, evidence.order != 0 and not evidence.known


def _disagreement(best: Layout, rival: Layout) -> str | None:
    """A warning, if two layouts with equal evidence read different numbers in a column."""
    for name, cells in best.sample.items():
        for taken, other in zip(cells, rival.sample.get(name, ()), strict=False):
            if taken != other and is_number(taken) and is_number(other):
                return (
                    f"it is ambiguous whether {name} begins with {taken}, as was read, or with "
                    f"{other}. Give each column a header, or name the decimal mark with --decimal."
                )
    return None


def _table(layout: Layout, schema: Schema | None) -> Table:
    sheet, header = layout.sheet, layout.header
    try:
        rows = list(split_rows(sheet.content, layout.delimiter, header.number if header else 1))
    except BadQuotes as error:
        raise InputError(
            f"{sheet.place}, row {error.row}: a quotation mark is unmatched, or a cell is huge"
        ) from None
    table = Table(sheet, layout.delimiter, rows, counted_rows=layout.counted_rows)
    if header and schema:
        table.take_header(header.cells, schema.recognise if layout.evidence.known else None)
        _take_units(table)
    _drop_comments(table)
    return table


def _take_units(table: Table) -> None:
    """Instruments often put the units on a row of their own."""
    if not table.rows or not table.headers or table.rows[0].has_number:
        return
    units = table.rows[0].cells
    if table.rows[0].commented and units[0] not in COMMENT_MARKS:
        units = [units[0].lstrip("#% "), *units[1:]]
        units = units[0].split() if len(units) == 1 < len(table.headers) else units
    wanted = [units[c] for c in table.wanted or range(len(units)) if c < len(units)]
    if any(wanted) and all(map(is_unit, wanted)):
        table.units_row = table.rows.pop(0).number
        for column, (header, unit) in enumerate(zip(table.headers, units, strict=False)):
            table.headers[column] = Header(header.text, header.name, header.unit or unit or None)


def _drop_comments(table: Table) -> None:
    """Skip lines that begin with # or %, unless that is only a label in front of the numbers."""
    wanted = table.wanted

    def is_comment(row: Row) -> bool:
        return row.commented and (0 in wanted or not any(is_number(row.cell(c)) for c in wanted))

    comments = {row.number for row in table.rows if is_comment(row)}
    table.rows = [row for row in table.rows if row.number not in comments]
    among_data = sorted(
        n for n in comments if table.headers or (table.rows and n > table.rows[0].number)
    )
    if among_data:
        table.doubts.append(f"skipped as comments, row {listed(among_data)}")


def _layouts(sheet: Sheet, schema: Schema | None) -> Iterator[Layout]:
    """Every plausible layout, the more usual ones first."""
    lines = _top_lines(sheet.content)
    tops = {delimiter: _top_rows(lines, delimiter) for delimiter in sheet.delimiters}
    if schema:
        headed = (_with_known_header(sheet, lines, tops[each], each, schema) for each in tops)
        yield from sorted(itertools.chain(*headed), key=lambda layout: layout.counted_rows)
    for delimiter, rows in tops.items():
        header = _unknown_header(lines, rows, delimiter, schema) if schema else None
        yield Layout(sheet, _bare_evidence(rows), delimiter, header, {})


def _with_known_header(
    sheet: Sheet, lines: list[str], rows: list[Row], delimiter: str, schema: Schema
) -> list[Layout]:
    """The layouts whose header is the row that names the most wanted columns."""
    best: list[Layout] = []
    most, data_between = 0, False
    for index, row in enumerate(rows):
        if row.has_number:
            data_between = data_between or not row.commented
            continue
        if not _LETTER_OF_A_WORD.search("".join(row.cells)):
            continue
        if schema.by_number and index and _is_units(row):
            continue  # "rpm" may head a column, but here it stands below the header
        body = _body(rows[index + 1 :])
        found = [
            layout
            for split in _splits(lines, row, body, delimiter, schema)
            if (layout := _weighed(sheet, row, split, body, delimiter, schema))
        ]
        known = max((layout.evidence.known for layout in found), default=0)
        # A title may happen to name a column, so a tie goes to the later line, unless data precede.
        if known > most or (known == most > 0 and not data_between and not _is_units(row)):
            best, most, data_between = found, known, False
    return best


def _weighed(
    sheet: Sheet, row: Row, split: _Split, body: list[Row], delimiter: str, schema: Schema
) -> Layout | None:
    headers = [Header.of(cell) for cell in split.cells]
    # A header such as ",load" has two cells, so the commas below it are no decimal marks.
    if len(headers) == 1 and set(headers[0].name) & (set(DELIMITERS) - {" "}):
        return None
    names = [schema.recognise(header) if header.text else None for header in headers]
    columns = {name: names.index(name) for name in names if name}
    if len(columns) < split.least_known:
        return None
    if row.commented and not set(schema.required) <= set(columns):
        return None
    fitting = [each for each in body if len(each.cells) <= len(headers)]
    sample = {name: [each.cell(column) for each in fitting] for name, column in columns.items()}
    evidence = Evidence(
        known=len(columns),
        values=sum(is_number(cell, sheet.decimal) for cells in sample.values() for cell in cells),
        order=len(columns) - sum(not header.is_index for header in headers),
    )
    header = row._replace(cells=split.cells)
    return Layout(sheet, evidence, delimiter, header, sample, split.counted_rows)


def _splits(
    lines: list[str], row: Row, body: list[Row], delimiter: str, schema: Schema
) -> Iterator[_Split]:
    """The ways to divide a header so that it suits the rows below it."""
    width = len(body[0].cells) if body else 0
    counted = counts_rows([each.cell(0) for each in body])
    # A # or % in a cell of its own either starts a comment or heads the rows' numbers.
    mark_only = row.cell(0) in COMMENT_MARKS and bool(body) and row.width == body[0].width + 1
    if mark_only:
        yield _Split(row.cells[1:])
    # Any sentence splits at spaces, so there a header must be as wide as the rows.
    if (delimiter != " " or len(row.cells) == width) and (counted or not mark_only):
        yield _Split(row.cells)
    if body and not row.commented and all(len(each.cells) == len(row.cells) + 1 for each in body):
        marked = all(_has_row_name(lines[row.number - 1], lines[r.number - 1]) for r in body)
        if marked or counted:
            yield _Split(["", *row.cells], counted_rows=not marked)
    if width > 1 and len(row.cells) != width and not mark_only:
        for cells in _other_splits(lines[row.number - 1], schema):
            if len(cells) == width and not any(map(is_number, cells)):
                # One known word among others is as likely to be part of a title.
                yield _Split(cells, least_known=2)


def _has_row_name(header: str, line: str) -> bool:
    """Whether a line begins with a row's name. pandas leaves a space above it, and R quotes it."""
    if header.startswith(" ") and re.match(r"\w+ ", line):
        return True
    return line.startswith('"') and not re.fullmatch(r'(?:"[-+\d.,eE ]*"\W*)+', line)


def _other_splits(line: str, schema: Schema) -> Iterator[list[str]]:
    line = line.lstrip("#% \t").strip()
    for delimiter in DELIMITERS:
        with contextlib.suppress(BadQuotes):
            yield from (row.cells for row in split_rows(line, delimiter))
    if '"' in line:
        return
    yield re.split(r"\s{2,}", line)
    words = _WORD_AND_UNIT.findall(line)
    yield words
    phrases = words[:1]  # such as "Delta T" or "speed rpm"
    for word in words[1:]:
        if schema.recognise(Header.of(f"{phrases[-1]} {word}")):
            phrases[-1] += f" {word}"
        else:
            phrases.append(word)
    yield phrases


def _unknown_header(
    lines: list[str], rows: list[Row], delimiter: str, schema: Schema
) -> Row | None:
    """The last line of text above the numbers, or the column labels that pandas writes."""
    titles = list(itertools.takewhile(lambda row: not _holds_values(row), rows))
    below = rows[len(titles) :]
    if _starts_with_labels(below):
        return below[0]
    titles = [row for row in titles if schema.by_number or not row.commented]
    if len(titles) > 1 and _is_units(titles[-1]):
        titles.pop()
    if not titles:
        return None
    title, body = titles[-1], _body(below)
    width = len(body[0].cells) if body else 0
    for split in _splits(lines, title, body, delimiter, schema):
        # Without a known header, a first column that counts may as well be data.
        if len(split.cells) == width and not split.counted_rows:
            return title._replace(cells=split.cells)
    if title.commented:
        return None
    if len(title.cells) == 1 < width and not Header.of(title.cell(0)).unit:
        return title._replace(cells=[])  # a title, which heads no column
    return title


def _starts_with_labels(rows: list[Row]) -> bool:
    """Whether the first row is ",0,1,2" above an index, and not data that lacks a value."""
    if len(rows) < 2 or rows[0].cell(0) or not all(row.cell(0) for row in rows[1:]):
        return False
    labels = sorted(rows[0].cells[1:])
    counting = sorted(map(str, range(len(labels))))
    return labels in (counting, sorted({row.cell(0) for row in rows[1:]}))


def _bare_evidence(rows: list[Row]) -> Evidence:
    rows = [row for row in rows if not row.commented]
    numbers = [sum(map(is_number, row.cells)) for row in rows]
    pure = sum(count for count, row in zip(numbers, rows, strict=True) if count == len(row.cells))
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return Evidence(known=0, values=pure, order=sum(numbers) + max(widths.values(), default=0))


def _body(rows: list[Row]) -> list[Row]:
    """The rows of data among those below a header."""
    rows = [row for row in rows if not row.commented]
    return list(itertools.dropwhile(lambda row: not row.has_number, rows)) or rows


def _is_units(row: Row) -> bool:
    return all(is_unit(cell.lstrip("#% ")) for cell in row.cells)


def _holds_values(row: Row) -> bool:
    spoilt = all(_SPOILT_VALUE.fullmatch(cell) for cell in row.cells)
    return spoilt or (row.has_number and not row.commented)


def _top_lines(content: str) -> list[str]:
    """Whole lines, and at least a header and two rows, however long they are."""
    lines = content.split("\n", 2 * _TOP_ROWS)[: 2 * _TOP_ROWS]
    ends = itertools.accumulate(map(len, lines))
    return lines[: max(3, sum(end <= _TOP_CHARACTERS for end in ends))]


def _top_rows(lines: list[str], delimiter: str) -> list[Row]:
    """The first rows that are not empty. A title may hold a stray quotation mark."""
    rows: list[Row] = []
    top, first = "\n".join(lines), 1
    while first <= _TOP_ROWS:
        try:
            for row in itertools.islice(split_rows(top, delimiter, first), _TOP_ROWS):
                rows.append(row)
            break
        except BadQuotes as error:
            first = error.row + 1
    return rows
