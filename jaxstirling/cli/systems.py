"""The system or rig that a command's options add up to."""

import os
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._checks import InputError
from ..ensemble.members.family import family_of
from ..files.inputs.load_table import LoadTable, read_loads
from ..files.rigs import load_rig
from ..lab.rig import UNITS, Rig
from ..model.coupling_laws import SINE
from ..model.loads import CONSTANT
from ..model.network import from_file, is_path
from ..model.system import System
from ..tables.document import Dialect
from .shared_options import RIG_ONLY, AxisValues, OptionValue, flag, parse_axis

_MOST_ENGINES = 1_000_000  # a larger number is probably a typing error
_PAPER_LOADS = System().loads


class Described(NamedTuple):
    """What the options of a command describe."""

    system: System | Rig  # has every single value built in
    values: dict[str, OptionValue]  # holds the single values and the axes, in the order given
    files: list[str]  # names the inputs, which no output may overwrite

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {name: x for name, x in self.values.items() if isinstance(x, np.ndarray) and x.ndim}

    def single(self, where: str = "in this command") -> System | Rig:
        """The system, where no axes are allowed."""
        if self.axes:
            raise InputError(f"{flag(next(iter(self.axes)))} takes one number {where}, not an axis")
        return self.system


def describe(options: dict[str, OptionValue], usual_engines: int = 2) -> Described:
    """Build what `system_options` describe."""
    options = dict(options)
    dialect = Dialect(options.pop("encoding"), options.pop("decimal"))
    engines, listed, network, path = map(options.pop, ("engines", "loads", "network", "rig"))
    law, coupling_law = options.pop("load_law"), options.pop("coupling_law")
    if engines is not None and not 1 <= engines <= _MOST_ENGINES:
        raise InputError(f"--engines must be from 1 to {_MOST_ENGINES:,}, got {engines}")
    files = [
        name for name in (path, listed, network) if isinstance(name, str) and os.path.exists(name)
    ]
    values = {name: value for name, value in options.items() if value is not None}
    singles = {name: value for name, value in values.items() if not np.ndim(value)}
    rig = _rig(path, values, singles)
    # Under another law, the file's loads or coupling would have other units.
    if rig and law and law != rig.load_law:
        if rig.loads is not None and rig.loads.any() and listed is None and "load" not in values:
            raise InputError(
                f"the loads in {path} are for the {rig.load_law} law; with --load-law {law}, give "
                "--load or --loads as well"
            )
        rig = rig.replace(load_law=law)
    if rig and coupling_law and coupling_law != rig.coupling_law:
        if rig.coupling and "coupling" not in values:
            raise InputError(
                f"the coupling in {path} is for the {rig.coupling_law} law; with --coupling-law "
                f"{coupling_law}, give --coupling as well"
            )
        rig = rig.replace(coupling_law=coupling_law)

    names: tuple[str, ...] = ()
    if listed is not None:
        loads, names = _listed_loads(
            listed, family_of(rig).unit_of("load") if rig else "1", dialect
        )
    elif rig and rig.loads is not None:
        loads = rig.loads
    else:
        count = engines or min(max(highest_load(values), usual_engines), _MOST_ENGINES)
        loads = (
            np.zeros(count) if rig else np.linspace(_PAPER_LOADS.min(), _PAPER_LOADS.max(), count)
        )
    if engines and len(loads) not in (1, engines):
        raise InputError(f"--engines is {engines}, but there are {len(loads)} loads")
    loads = np.broadcast_to(loads, engines or len(loads))
    if network and is_path(network):
        network = from_file(network, len(loads), dialect.encoding, dialect.decimal, names)

    law, coupling_law = law or CONSTANT.name, coupling_law or SINE.name
    base = (
        rig.replace(loads=loads, network=network)
        if rig
        else System(loads, network=network, load_law=law, coupling_law=coupling_law)
    )
    return Described(_with_values(base, values, singles), values, files)


def highest_load(names: Iterable[str]) -> int:
    """The highest engine number among names such as "load3"; 0 if there is none."""
    return max((int(name[4:]) for name in names if re.fullmatch(r"load\d+", name)), default=0)


def _rig(
    path: str | None, values: dict[str, AxisValues], singles: dict[str, AxisValues]
) -> Rig | None:
    if path is not None:
        return load_rig(path, **{name: value for name, value in singles.items() if name in UNITS})
    for name in values:
        if name in RIG_ONLY:
            raise InputError(f"{flag(name)} is a parameter of a rig; give --rig as well")
    return None


def _listed_loads(text: str, unit: str, dialect: Dialect) -> LoadTable:
    try:
        return LoadTable(np.atleast_1d(parse_axis(text)))
    except InputError:
        raise
    except ValueError:
        if not os.path.exists(text):
            raise InputError(
                f"--loads {text!r} is neither a list of numbers nor an existing file"
            ) from None
        return read_loads(text, unit, dialect)


def _with_values(
    base: System | Rig, values: dict[str, AxisValues], singles: dict[str, AxisValues]
) -> System | Rig:
    """Check all values, and build the single ones into a system or a rig."""
    family = family_of(base)
    checked = {}
    for name, value in values.items():
        try:
            checked[name] = family.checked(name, value)
        except InputError as error:
            if family.si or not name.startswith("delta_t") or not np.isfinite(value).all():
                raise
            raise InputError(
                f"{error}. Here it is dimensionless, a share of the mean temperature; for a "
                "difference in K, give --rig as well."
            ) from None
    merged = family.merged({name: checked[name] for name in singles}, 1)
    merged = {name: x if x is None else x.squeeze() for name, x in merged.items()}
    loads, coupling = np.broadcast_to(merged.pop("load"), family.engines), merged.pop("coupling")
    if isinstance(base, Rig):
        return base.replace(loads=loads, coupling=coupling)
    return base.replace(loads=loads, coupling=coupling, **merged)
