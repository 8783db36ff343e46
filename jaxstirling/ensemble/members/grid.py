"""The members of a sweep: which parameter values each has, and where it starts."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ... import _limits
from ..._checks import InputError, is_traced, real_array
from ...model.dynamics import Batch
from ...model.starts import STARTS, Start, checked_start, given
from ...model.state import State
from .axes import CASE, ENGINE, START, Along, axes_of, is_instance
from .family import Family, Units

_FEW_LOADS = 8  # with at most so many engines, each fixed load is a coordinate of its own
_SAMPLE = 8  # members on which functions are tried: the first, the last and some between
# The bytes of a member's totals and flags, of an engine's speed and cluster, and of a number.
_PER_MEMBER, _PER_ENGINE, _PER_NUMBER = 80, 12, 8


def require_room(members: int, engines: int = 1, further: int = 0) -> None:
    """Refuse a result, with `further` numbers a member, that would fill half of the memory."""
    needed = members * (_PER_MEMBER + _PER_ENGINE * engines + _PER_NUMBER * further)
    limit = _limits.memory() // 2
    if needed > limit:
        raise InputError(
            f"the grid is too large: {members:,} members need {needed / 2**30:,.1f} GiB, and the "
            f"limit is {limit / 2**30:.1f} GiB (half of the memory that this process may use, or "
            f"{members * limit // needed:,} members). Use fewer points, or split the sweep."
        )


class Coordinate(NamedTuple):
    """As xarray takes it."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, str]


class Grid:
    """Parameters broadcast against each other by the names of their dimensions.

    A plain list has a dimension of its own or, with `zipped`, shares "case" with all others.

    Attributes:
        axes: The values of each parameter that varies, and of the start if that does.
        given: The same with their dimensions, and the user's labels along those.
        states: The starts, if they are several `State`s. The axis `start` then numbers them.
        sizes: The length of each dimension. Members are numbered with the last running fastest.
    """

    def __init__(
        self,
        family: Family,
        values: Mapping[str, object] | None = None,
        start: object = "drifting",
        zipped: bool = False,
        cases: object = None,
    ) -> None:
        self.family, values = family, dict(values or {})
        if is_traced(start):
            raise InputError("start is being traced; use average() under JAX transformations")
        if is_instance(start, "pandas", "DataFrame"):
            raise InputError("the second argument is the start; give a table of cases as cases=")
        self.states = _many_states(start, family.engines)
        if self.states is not None:
            # Lay the axis out as one of names. The states' numbers replace those below.
            start = [STARTS[0]] * len(self.states.theta)
        if not isinstance(start, (str, State)) and np.iterable(start):
            values[START], start = start, STARTS[0]
        self.start = checked_start(start, family.engines)
        self.given = axes_of(family, values, zipped, cases)
        if self.states is not None:
            numbers = np.arange(len(self.states.theta))
            self.given.varied[START] = self.given.varied[START]._replace(values=numbers)
        self.axes = {name: along.values for name, along in self.given.varied.items()}
        self.fixed = self.given.fixed
        if START in self.axes and not (isinstance(start, str) and start == STARTS[0]):
            raise InputError("start is given twice, as a column of cases and as an argument")
        self.sizes = self.given.sizes() or ({CASE: 1} if zipped else {})
        self.shape = tuple(self.sizes.values())
        self.size = math.prod(self.shape)
        self.sample().require_usable()

    def sample(self) -> Batch:
        """A few members from all over the grid, on which to try a user's functions."""
        batch, _, _ = self.members(np.linspace(0, self.size - 1, _SAMPLE).astype(int))
        return batch

    def everyone(self) -> tuple[Batch, Start, Units]:
        """All members at once."""
        return self.members(np.arange(self.size))

    def _at(self, index: np.ndarray) -> dict[str, np.ndarray]:
        """Each axis's values at these flat indices, with the member as the last dimension."""
        along = np.unravel_index(index, self.shape) if self.sizes else ()
        places = dict(zip(self.sizes, along, strict=True))
        varied = {}
        for name, (dims, values) in self.given.varied.items():
            picked = values[tuple(places[dim] for dim in dims if dim != ENGINE)]
            varied[name] = np.atleast_2d(picked).T if ENGINE in dims else picked
        return varied

    def values(self, index: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters that were named, for the members at these flat indices."""
        return self.fixed | {name: x for name, x in self._at(index).items() if name != START}

    def members(self, index: np.ndarray) -> tuple[Batch, Start, Units]:
        """The members at these flat indices, made dimensionless, and their units."""
        values, start = self.fixed | self._at(index), self.start
        if self.states is not None:
            numbers = values.pop(START)
            start = given(State(*(part[numbers].T for part in self.states)))
        elif START in values:
            start = start._replace(locked=values.pop(START) == "locked")
        batch, units = self.family.batch(values, len(index))
        return batch, in_units(start, units), units

    def coordinates(self, without: tuple[str, ...] = ()) -> dict[str, Coordinate]:
        """The `parameters`, and the user's labels."""
        found = self.parameters(without)
        labels = self.given.labels.items()
        return found | {name: Coordinate(*each, {}) for name, each in labels if name not in found}

    def parameters(self, without: tuple[str, ...] = ()) -> dict[str, Coordinate]:
        """Every parameter: the axes, then what stays fixed."""
        family, labelled = self.family, {}
        for name, (dims, values) in (self.given.varied | self._unswept(without)).items():
            unit = {} if name == START else {"units": family.unit_of(family.split(name).base)}
            labelled[name] = Coordinate(dims, values, unit)
        if self.states is not None:
            dims, speed = (*self.given.varied[START].dims, ENGINE), "rad/s" if family.si else "1"
            labelled["start_theta"] = Coordinate(dims, self.states.theta, {"units": "rad"})
            labelled["start_omega"] = Coordinate(dims, self.states.omega, {"units": speed})
        return labelled

    def _unswept(self, without: tuple[str, ...]) -> dict[str, Along]:
        """The dimension and value of each parameter that is no axis, in the family's order."""
        names = [name for name in (*self.axes, *self.fixed, *without) if name != START]
        named = [self.family.split(name) for name in names]
        found: dict[str, Along] = {}
        for name, value in self.family.defaults.items():
            if name in self.fixed:
                found[name] = Along((), self.fixed[name])
            elif value is None or (name, None) in named:
                continue
            elif np.ndim(value) == 0:
                found[name] = Along((), value)
            elif name in dict(named) or (name == "load" and len(value) <= _FEW_LOADS):
                for engine, own in enumerate(value, 1):
                    if f"{name}{engine}" not in (*self.axes, *without):
                        found[f"{name}{engine}"] = Along((), own)
            else:
                found[name] = Along((ENGINE,), value)
        return found | {name: Along((), value) for name, value in self.fixed.items()}


def _many_states(start: object, engines: int) -> State | None:
    """A list or a batch of states as arrays of shape (start, engine); `None` for other starts."""
    if isinstance(start, (list, tuple)) and any(isinstance(each, State) for each in start):
        if not all(isinstance(each, State) for each in start):
            raise InputError("a list of starts must hold either names or States, but got both")
        start = State([each.theta for each in start], [each.omega for each in start])
    if not isinstance(start, State):
        return None
    theta, omega = (real_array(f"start.{name}", x) for name, x in start._asdict().items())
    if theta.ndim < 2 and omega.ndim < 2:
        return None
    if theta.shape != omega.shape or theta.shape[1:] != (engines,):
        raise InputError(
            f"start.theta and start.omega must both have shape ({engines},) or (start, {engines}), "
            f"got shapes {theta.shape} and {omega.shape}"
        )
    return State(theta, omega)


def in_units(start: Start, units: Units) -> Start:
    """A start whose speeds were given in the user's units, made dimensionless."""
    return start._replace(state=State(start.state.theta, start.state.omega / units.speed))
