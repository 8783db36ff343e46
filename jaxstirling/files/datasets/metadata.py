"""What a CSV file needs beside its numbers to become a dataset again: settings, units, axes.

People sort and filter rows, and comment lines trip up most programs that read CSV. So the
description stands once, in the header: as JSON, compressed, and cut into pieces that each head a
column of zeros. Every row holds a short key to it, which tells the rows of two results apart after
they have been joined.

Format 2 repeated the description on every row, and format 1 had it in the first row only.
"""

import base64
import functools
import hashlib
import json
import math
import re
import warnings
import zlib
from collections.abc import Iterable
from importlib import resources
from typing import Any, NotRequired, TypeAlias, TypedDict

COLUMN = "metadata"  # holds the key
ROW_COLUMN = "metadata_row"  # each row's place when it was written, from 0

_PIECE = "metadata_piece"  # begins the header of each piece
# The letter in front keeps a spreadsheet from taking the key for a number.
_KEY = re.compile(r"m[0-9a-f]{8}")
# A header of an Excel table holds 255 characters. Only a large network needs longer pieces, which
# must still fit a plain cell of 32,767 characters.
_USUAL_PIECE, _LONGEST_PIECE, _MOST_USUAL_PIECES = 220, 30_000, 16
_IN_HEADER, _PACKED = "in header", "z"  # a cell of format 2 begins so, or holds JSON

Attributes: TypeAlias = dict[str, Any]  # whatever JSON holds


class Variable(TypedDict):
    dims: list[str]
    dtype: str  # NumPy's name, or "str"
    attrs: Attributes
    coordinate: bool
    missing: NotRequired[bool]  # whether empty text stands for a missing value


class Metadata(TypedDict):
    attrs: Attributes
    sizes: dict[str, int]  # of the dimensions that the rows run over
    engine: list[int] | int | None
    variables: dict[str, Variable]


def is_own_column(header: str) -> bool:
    return header in (COLUMN, ROW_COLUMN) or header.lower().startswith(_PIECE)


def encode(description: Metadata) -> tuple[str, list[str]]:
    """The key for the rows, and the headers that hold the description."""
    text = json.dumps(description, default=lambda array: array.tolist()).encode()
    key = "m" + hashlib.sha256(text).hexdigest()[:8]
    packer = zlib.compressobj(zlib.Z_BEST_COMPRESSION, zdict=_vocabulary())
    # Base 32 needs no quotes, is a valid name in any language, and survives a change of case.
    packed = base64.b32encode(packer.compress(text) + packer.flush()).decode().rstrip("=")
    width = min(max(_USUAL_PIECE, math.ceil(len(packed) / _MOST_USUAL_PIECES)), _LONGEST_PIECE)
    starts = enumerate(range(0, len(packed), width))
    return key, [f"{_PIECE}_{key}_{number:04}_{packed[at : at + width]}" for number, at in starts]


def decode(cells: Iterable[str], headers: Iterable[str]) -> dict[str, Metadata]:
    """The description that each distinct cell stands for. Raises `ValueError` for a damaged one.

    An empty cell stands for nothing.
    """
    pieces = sorted((each for each in headers if each.lower().startswith(_PIECE)), key=str.lower)
    return {cell: _parsed(_json_of(cell, pieces)) for cell in dict.fromkeys(cells) if cell}


def conflict(descriptions: Iterable[Metadata]) -> str | None:
    """A setting that joined results must share, and in which these differ."""
    first, *others = (each["attrs"] for each in descriptions)
    for key in ("kind", "model", "load_law", "coupling_law", "unit_system", "engines", "network"):
        if any(other.get(key) != first.get(key) for other in others):
            return key
    return None


def _json_of(cell: str, pieces: list[str]) -> str:
    if _KEY.fullmatch(cell.lower()):
        return _from_header(cell.lower(), pieces)
    if cell == _IN_HEADER:
        cell = "".join(piece.partition(" ")[2] for piece in pieces) or _PACKED
    return _unpacked(base64.b64decode(cell[1:])) if cell.startswith(_PACKED) else cell


def _from_header(key: str, pieces: list[str]) -> str:
    by_key: dict[str, str] = {}
    for header in pieces:
        *_, owner, _, piece = header.lower().split("_")
        by_key[owner] = by_key.get(owner, "") + piece
    if by_key and key not in by_key:
        warnings.warn(
            f"the rows marked {key} were added from another result without its header, so their "
            "model, network and start are assumed to be those of this one; pandas.concat joins "
            "results together with their settings",
            stacklevel=2,
        )
        key = next(iter(by_key))
    packed = by_key.get(key, "")
    return _unpacked(base64.b32decode(packed + "=" * (-len(packed) % 8), casefold=True))


def _unpacked(packed: bytes) -> str:
    unpacker = zlib.decompressobj(zdict=_vocabulary())
    try:
        text = unpacker.decompress(packed)
    except zlib.error as error:
        raise ValueError(f"the {_PIECE} columns are missing or changed: {error}") from None
    if not unpacker.eof:
        raise ValueError(f"the settings are incomplete; keep all {_PIECE} columns")
    return text.decode()


def _parsed(text: str) -> Metadata:
    description = json.loads(text)
    if not (isinstance(description, dict) and isinstance(description.get("attrs"), dict)):
        raise ValueError(f"the column {COLUMN} holds no settings")
    return description  # type: ignore[return-value]


@functools.cache
def _vocabulary() -> bytes:
    """A typical description, against which others shrink to a tenth.

    It is part of formats 2 and 3: with any change to it, no stored file could be read.
    """
    return resources.files(__package__).joinpath("vocabulary2.json").read_bytes()
