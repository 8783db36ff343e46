"""The numbers that a search may change, and the systems that they stand for."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from numpy.typing import ArrayLike

from ..._checks import InputError, real_array
from ...ensemble.members.family import Description, Family, family_of
from ...model.arrays import NumPyOrJax, Parameter
from ...model.names import EDGE_WEIGHT, ParameterName
from ...model.network import with_edges
from ...model.observer import ObserveFunction
from ...model.system import System

Source: TypeAlias = System | Description  # a `System` or a `Rig`
Points: TypeAlias = Float[np.ndarray, "run variable"]
Values: TypeAlias = Float[np.ndarray, " run"]
Runs: TypeAlias = Bool[np.ndarray, " run"]
# Whole parameters in the user's units, by their base names. For many runs, the run comes first.
Parameters: TypeAlias = dict[str, Parameter]


class Variables:
    """The entries of some parameters, side by side in one vector.

    A name without a number stands for all the values that the system has under it: "load" is
    each load, and "friction" is one variable unless the engines differ in it. "edge_weight2" is
    the weight of the network's second edge.

    Attributes:
        source: The system or rig, in a form that holds every variable.
        family: The systems around it, with the observables that an objective needs.
        names: The names that were given.
        entries: Each variable's parameter, and its index there, or `None` if that is one number.
        given: The loads, the coupling and each varied parameter, as the source has them.
    """

    def __init__(
        self, source: Source, names: str | Sequence[str], observe: ObserveFunction | None = None
    ) -> None:
        self.names, self.family = _checked_names(names), family_of(source)
        wanted = [self.split(name) for name in self.names]
        self.source = _holding(source, self.family, {name.base for name in wanted})
        self.family = family = family_of(self.source).observing(observe)
        self.given = {name: family.defaults[name] for name in ("load", "coupling")}
        for base, engine in wanted:
            if base == EDGE_WEIGHT and family.network is not None:
                self.given[base] = family.network.weight
            elif engine is None:
                self.given.setdefault(base, family.defaults[base])
            else:
                self.given[base] = np.broadcast_to(family.defaults[base], family.engines)
        self.entries = list(dict.fromkeys(entry for x in wanted for entry in self._entries(x)))
        self._position = {entry: position for position, entry in enumerate(self.entries)}
        self.varied = tuple(dict.fromkeys(entry.base for entry in self.entries))

    def split(self, name: str) -> ParameterName:
        """Take a name apart, or refuse it."""
        return self.family.split(name)

    def _entries(self, name: ParameterName) -> list[ParameterName]:
        if name.engine is not None or not np.ndim(self.given.get(name.base, 0)):
            return [name]
        return [ParameterName(name.base, index) for index in range(len(self.given[name.base]))]

    def positions(self, name: str) -> Int[np.ndarray, " entry"]:
        """Where a name's values stand in the vector. One that is not varied stands at −1."""
        return np.array([self._position.get(x, -1) for x in self._entries(self.split(name))])

    def belong_to(self, base: str) -> Bool[np.ndarray, " variable"]:
        return np.array([entry.base == base for entry in self.entries])

    def labels(self) -> list[str]:
        """A name for each variable, such as "load2"."""
        return [str(entry) for entry in self.entries]

    def unit_of(self, name: str) -> str:
        return self.family.unit_of(self.split(name).base)

    def named(self, values: Float[np.ndarray, "... variable"]) -> dict[str, np.ndarray]:
        """The values under the names that were given."""
        found = {}
        for name in self.names:
            positions = self.positions(name)
            found[name] = values[..., positions.item() if self._is_single(name) else positions]
        return found

    def unnamed(self, named: Mapping[str, np.ndarray]) -> Float[np.ndarray, "... variable"]:
        """The inverse of `named`."""
        columns: dict[int, np.ndarray] = {}
        for name in self.names:
            values = np.asarray(named[name])
            parts = [values] if self._is_single(name) else np.moveaxis(values, -1, 0)
            columns |= dict(zip(self.positions(name), parts, strict=True))
        return np.stack([columns[position] for position in range(len(self.entries))], -1)

    def _is_single(self, name: str) -> bool:
        base, engine = self.split(name)
        return engine is not None or not np.ndim(self.given[base])

    def gather(self, parameters: Parameters) -> Float[np.ndarray, "... variable"]:
        """The variables' entries of whole parameters, or of derivatives by those."""
        whole = {name: np.asarray(parameters[name]) for name in self.varied}
        parts = [whole[x] if index is None else whole[x][..., index] for x, index in self.entries]
        return np.stack(parts, -1)

    def scatter(self, values: Float[NumPyOrJax, "... variable"], into: Parameters) -> Parameters:
        """Whole parameters with these values in place. The values may be traced."""
        found, where = dict(into), values.__array_namespace__().where
        for name in self.varied:
            positions = self.positions(name).reshape(np.shape(self.given[name]))
            found[name] = where(positions >= 0, values[..., positions], into[name])
        return found

    def for_runs(
        self, loads: ArrayLike | None, coupling: ArrayLike | None
    ) -> tuple[Parameters, bool]:
        """The parameters of runs with these loads and couplings, and whether those were lists."""
        engines = self.family.engines
        loads = real_array("loads", self.given["load"] if loads is None else loads)
        coupling = real_array("coupling", self.given["coupling"] if coupling is None else coupling)
        if loads.ndim not in (1, 2) or loads.shape[-1] != engines or not loads.size:
            raise InputError(f"loads must have shape (run, {engines}), got shape {loads.shape}")
        if coupling.ndim > 1 or not coupling.size:
            raise InputError(
                f"coupling must be a number or a list of numbers, got shape {coupling.shape}"
            )
        try:
            runs = np.broadcast_shapes(loads.shape[:-1], coupling.shape)
        except ValueError:
            raise InputError(
                f"loads and coupling are paired run by run, but have {len(loads)} and "
                f"{len(coupling)} runs"
            ) from None
        found = {
            name: np.broadcast_to(value, (*(runs or (1,)), *np.shape(self.given[name])))
            for name, value in (self.given | {"load": loads, "coupling": coupling}).items()
        }
        return found, bool(runs)

    def source_at(self, values: Float[np.ndarray, " variable"], **others: Parameter) -> Source:
        """The system or rig with these values of the variables, and some other parameters."""
        return self.source.replace(**self.scatter(values, self.given | others))


def of_runs(tree: PyTree, runs: int | np.ndarray) -> PyTree:
    """One run, or some, of arrays that have the run as first axis."""
    return jax.tree.map(lambda values: values[runs], tree)


def with_runs(tree: PyTree, runs: np.ndarray, new: PyTree) -> PyTree:
    """A copy of such arrays, with new values for some of the runs."""

    def replaced(values: np.ndarray, part: np.ndarray) -> np.ndarray:
        values = values.copy()
        values[runs] = part
        return values

    return jax.tree.map(replaced, tree, new)


def _checked_names(names: str | Sequence[str]) -> tuple[str, ...]:
    listed = [names] if isinstance(names, str) else names
    if not isinstance(listed, (list, tuple)) or not all(isinstance(x, str) for x in listed):
        raise InputError(
            f"parameters are named by a list such as ['load1', 'conductance'], got {names!r}"
        )
    if not listed:
        raise InputError("the list of parameters is empty; name at least one, such as 'load1'")
    return tuple(dict.fromkeys(listed))


def _holding(source: Source, family: Family, names: set[str]) -> Source:
    """The same engines, with an explicit value for each named parameter that had none."""
    if EDGE_WEIGHT in names:
        source = source.replace(network=with_edges(family.network, family.engines))
    if unset := [name for name in names - {EDGE_WEIGHT} if family.defaults[name] is None]:
        system, _ = family.system()
        resolved = system.engine.resolved().parameters()
        source = source.replace(**{name: resolved[name] for name in unset})
    return source
