"""How parameters are named, wherever a user can name one.

A name such as "sigma" means that parameter of all engines, and "sigma2" the second engine's alone.
In the same way "edge_weight" means the weights of all edges, and "edge_weight2" the second edge's.
"""

import dataclasses
import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._checks import InputError, is_traced, one_of, real_array, real_number
from .arrays import Parameter
from .network import Network, with_edges

# The one parameter that belongs to the network, and has an entry for each edge.
EDGE_WEIGHT = "edge_weight"
# What no parameter of an engine may be called: a system's own parts, the options of a sweep, and
# its results.
RESERVED = frozenset(
    f"""load loads load_law coupling coupling_law engine network {EDGE_WEIGHT} system start rtol
    max_steps solver grid cases gradients observe lyapunov precision device threads chunk_size
    checkpoint client progress case time theta omega power heat efficiency regime error converged
    sin_difference order_parameter cluster steps unstable sensitive gradient_error power_error
    efficiency_error cluster_tolerance single_precision""".split()
)
_SYNONYMS = {"loads": "load", "edge_weights": EDGE_WEIGHT, "network": EDGE_WEIGHT}
_LOADS_LISTED = 3  # in the message for an unknown name


class ParameterName(NamedTuple):
    """A parameter, and the engine or edge that is meant, counted from 0. `None` means all."""

    base: str
    engine: int | None

    def __str__(self) -> str:
        return self.base if self.engine is None else f"{self.base}{self.engine + 1}"


class Names(NamedTuple):
    """The names of one system's parameters.

    Attributes:
        known: Every parameter but the edges' weights. The loads are called "load".
        per_engine: Those in which the engines may differ.
    """

    known: Collection[str]
    per_engine: Collection[str]
    engines: int
    network: Network | None

    def recognises(self, name: str) -> bool:
        """Whether a name is a parameter's, with or without a number, and is not a mere label."""
        return name in (*self.known, EDGE_WEIGHT) or bool(self._numbered(name, self._indexed))

    def split(self, name: str) -> ParameterName:
        """Take a name apart, or refuse it: "load2" is ("load", 1), and "loads" ("load", None)."""
        if not isinstance(name, str) or name in self.known:
            return ParameterName(one_of("parameter", name, self.known), None)
        if (base := _SYNONYMS.get(name, name)) in ("load", EDGE_WEIGHT):
            if not self.size(base):
                raise InputError(f"{name} needs a network with at least one edge")
            return ParameterName(base, None)
        if found := self._numbered(name, self._indexed):
            base, number = found
            if not 1 <= number <= self.size(base):
                raise InputError(
                    f"unknown parameter {name!r}: the {_owner(base)}s are numbered 1 to "
                    f"{self.size(base)}"
                )
            return ParameterName(base, number - 1)
        if found := self._numbered(name, self.known):
            raise InputError(f"unknown parameter {name!r}: all engines share one {found[0]}")
        if name in RESERVED:
            advice = "this function has no such option either"
            if name in ("engine", "load_law", "coupling_law"):
                advice = "set it in the system"
            raise InputError(
                f"unknown parameter {name!r}: {advice}. The parameters are {', '.join(self.known)}."
            )
        loads = [f"load{number + 1}" for number in range(min(self.engines, _LOADS_LISTED))]
        return ParameterName(one_of("parameter", name, [*loads, *self.known, EDGE_WEIGHT]), None)

    def size(self, base: str) -> int:
        """The number of engines, or of edges, that have a value of a parameter."""
        if base != EDGE_WEIGHT:
            return self.engines
        return math.comb(self.engines, 2) if self.network is None else len(self.network.weight)

    def overlaid(
        self, values: Mapping[str, Parameter], changes: Mapping[str, Parameter]
    ) -> dict[str, Parameter]:
        """Whole parameters with some changes. The engine or the edge is each array's first axis.

        A value for one engine overrides a value for all, whichever was named first.
        """
        found = dict(values)
        for name in sorted(changes, key=lambda name: self.split(name).engine is not None):
            (base, index), value = self.split(name), changes[name]
            if index is not None:
                if found[base] is None:
                    raise InputError(f"{name} needs a value of {base} for the other engines")
                rows = np.arange(self.size(base)).reshape(-1, *[1] * (value.ndim - 1))
                arrays = jnp if is_traced((found[base], value)) else np
                value = arrays.where(rows == index, value, found[base])
            found[base] = value
        return found

    def replaced(
        self, values: Mapping[str, Parameter], changes: Mapping[str, object]
    ) -> dict[str, Parameter]:
        """One system's parameters after a user's changes, as arguments of `System` or `Rig`."""
        values, checked = dict(values), {x: self._checked(x, changes[x]) for x in changes}
        if not any(self.split(name).base == EDGE_WEIGHT for name in changes):
            found = self.overlaid(values, checked)
        else:
            network = with_edges(self.network, self.engines)
            found = self.overlaid(values | {EDGE_WEIGHT: network.weight}, checked)
            found["network"] = dataclasses.replace(network, weight=found.pop(EDGE_WEIGHT))
        found["loads"] = found.pop("load")
        return found

    def _checked(self, name: str, value: object) -> Parameter:
        base, index = self.split(name)
        if index is not None:
            return real_number(name, value)
        if (value is None and base not in ("load", EDGE_WEIGHT)) or base not in self._indexed:
            return value  # the constructor checks it
        array, size = real_array(name, value), self.size(base)
        if array.shape not in ((), (size,)):
            raise InputError(
                f"{name} must be one number or one per {_owner(base)}, shape ({size},), "
                f"got shape {array.shape}"
            )
        return array * np.ones(size) if base in ("load", EDGE_WEIGHT) else array

    @property
    def _indexed(self) -> tuple[str, ...]:
        return (*self.per_engine, EDGE_WEIGHT)

    @staticmethod
    def _numbered(name: str, bases: Collection[str]) -> tuple[str, int] | None:
        """The parameter and the number in a name. A parameter's own name may end in a digit."""
        for base in sorted(bases, key=len, reverse=True):
            if number := re.fullmatch(re.escape(base) + r"(\d+)", name):
                return base, int(number[1])
        return None


def _owner(base: str) -> str:
    return "edge" if base == EDGE_WEIGHT else "engine"
