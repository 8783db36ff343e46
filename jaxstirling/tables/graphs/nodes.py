"""Which node a label stands for."""

import warnings
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._checks import InputError, listed
from ..cells import whole

_MOST_LISTED = 20  # names in a summary


class Nodes(NamedTuple):
    """What the caller knows about the nodes before the file is read."""

    size: int
    noun: str = "node"  # what headers and messages call one
    names: tuple[str, ...] = ()  # in their order, if they have any


class MatrixEntries(NamedTuple):
    """The entries of an adjacency matrix, with the nodes counted from 0."""

    row: Int[np.ndarray, " entry"]
    column: Int[np.ndarray, " entry"]
    weight: Float[np.ndarray, " entry"]


def are_numbers(labels: Sequence[Hashable]) -> bool:
    """Whether labels are the numbers from 0 or from 1, each once and in any order."""
    numbers = {whole(label) for label in labels}
    return any(numbers == set(range(first, first + len(labels))) for first in (0, 1))


def positions(labels: Sequence[Hashable], nodes: Nodes, source: str) -> list[int]:
    """The node, counted from 0, that each of some distinct labels stands for.

    Labels that number all the nodes, from 0 or from 1, are taken at their word, whether they are
    numbers or text. Names count in the order of `nodes.names`, or else in their own.
    """
    numbers = [number for label in labels if (number := whole(label)) is not None]
    if are_numbers(labels):
        first = min(numbers, default=0)
        return [number - first for number in numbers]
    if nodes.names:
        known = {name: position for position, name in enumerate(nodes.names)}
        for label in labels:
            if str(label) not in known:
                names = listed(nodes.names, _MOST_LISTED)
                raise InputError(f"{source}: unknown {nodes.noun} {label!r}; the names are {names}")
        return [known[str(label)] for label in labels]
    if len(numbers) == len(labels) and numbers != sorted(numbers):
        warnings.warn(
            f"{source}: the labels are not the numbers 0 to {len(labels) - 1} or 1 to "
            f"{len(labels)}, so they count in their order: "
            + key_to(labels, range(len(labels)), nodes),
            stacklevel=2,
        )
    return list(range(len(labels)))


def key_to(labels: Sequence[Hashable], places: Sequence[int], nodes: Nodes) -> str:
    """Which label became which node, counted from 1."""
    pairs = sorted(zip(places, map(str, labels), strict=True))
    return listed([f"{label} is {nodes.noun} {at + 1}" for at, label in pairs], _MOST_LISTED)


def matrix_positions(
    rows: Sequence[Hashable] | None, columns: Sequence[Hashable] | None, nodes: Nodes, source: str
) -> tuple[list[int], list[int]]:
    """The nodes of a square table's rows and columns. `None` is a side without labels."""
    sides = [
        [str(label if whole(label) is None else whole(label)) for label in side]
        for side in (rows, columns)
        if side is not None
    ]
    if len(sides) == 2 and sorted(sides[0]) == sorted(sides[1]) and _distinct(sides[0]):
        place = dict(zip(sides[0], positions(sides[0], nodes, source), strict=True))
        return [place[label] for label in sides[0]], [place[label] for label in sides[1]]
    # Labels that merely count may have been added by a CSV reader, so prefer the other side's.
    counting = [[str(first + n) for n in range(nodes.size)] for first in (0, 1)]
    telling = [side for side in sides if side not in counting and _distinct(side)]
    # R and MATLAB make up such names for columns that have none.
    made_up = [[f"{stem}{n + 1}" for n in range(nodes.size)] for stem in ("V", "X", "Var")]
    telling = [side for side in telling if side not in made_up]
    places = positions(telling[0], nodes, source) if telling else list(range(nodes.size))
    return places, places


def _distinct(labels: list[str]) -> bool:
    return len(set(labels)) == len(labels)
