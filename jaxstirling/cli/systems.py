"""The options that describe engines, and the system or rig that they add up to."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import click
import numpy as np

from ..ensemble.family import family_of
from ..ensemble.grid import require_room
from ..files.edges import read_edges
from ..files.loads import read_loads
from ..files.rigs import load_rig
from ..files.table import Dialect
from ..lab.rig import UNITS
from ..model.checks import InputError, real_array
from ..model.engine import Engine
from ..model.network import LAYOUTS
from ..model.system import System

PER_ENGINE = ("load", "sigma", "conductance", "friction", "delta-t", "p-air")
_MOST_ENGINES = 1_000_000

_PARAMETERS = {
    "coupling": "Coupling strength K.  [default: 0]",
    "load1": "Load torque on engine 1.  [default: 8.5324e-7]",
    "load2": "Load torque on engine 2; likewise --load3, ...  [default: 1.2799e-5]",
    "load": "Load torque on every engine.",
    "sigma": "Piston's half stroke, as a share of the half volume.  [default: 0.02]",
    "conductance": "Thermal conductance G.  [default: 1.5]",
    "friction": "Friction coefficient.  [default: 1e-3]",
    "delta-t": "Bottom plate's temperature less the top plate's.  [default: 1/29.3]",
    "p-air": "Outside pressure.  [default: 1/V(pi/4)]",
}
_RIG_ONLY = [
    name.replace("_", "-")
    for name in UNITS
    if name.replace("_", "-") not in (*_PARAMETERS, "loads")
]


def parse_axis(text: str) -> Any:
    """A float, or an array of them. Raises `ValueError` for any other text."""
    text = text.replace("−", "-")
    if ":" not in text:
        return np.array([float(part) for part in text.split(",")]) if "," in text else float(text)
    first, last, count = (float(part) for part in text.split(":"))
    if not (count >= 1 and count.is_integer()):
        raise InputError(
            f"the count must be a whole number from 1 up, got {count:g}; an axis cannot be empty"
        )
    require_room(int(count))
    real_array("each end", [first, last])
    return np.linspace(first, last, int(count))


class _Axis(click.ParamType):
    name = "axis"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return parse_axis(value)
        except InputError as error:
            self.fail(str(error), param, ctx)
        except ValueError:
            self.fail(f"{value!r} is not a number, a list a,b,c, or first:last:count", param, ctx)


def axis_option(name: str, **settings: Any) -> Callable[[Any], Any]:
    return click.option(f"--{name}", type=_Axis(), **settings)


def stacked(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """One decorator for several options."""

    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


dialect_options = stacked(
    click.option("--encoding", metavar="NAME", help="Code page of tables that are not Unicode."),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="Decimal mark of tables that leave it open.",
    ),
)


def rig_options(metavar: str, *shared: str) -> Callable[[Any], Any]:
    return stacked(
        *(axis_option(name, metavar=metavar, hidden=True) for name in (*shared, *_RIG_ONLY))
    )


def system_options(metavar: str = "AXIS", without: tuple[str, ...] = ()) -> Callable[[Any], Any]:
    return stacked(
        *(
            axis_option(name, metavar=metavar, help=text)
            for name, text in _PARAMETERS.items()
            if name not in without
        ),
        click.option(
            "--engines",
            type=click.IntRange(1, _MOST_ENGINES),
            metavar="N",
            help="Number of engines.  [default: as many as loads, or 2]",
        ),
        click.option(
            "--loads",
            metavar="LIST|FILE",
            help="One load per engine: a,b,c, first:last:count, or a table.",
        ),
        click.option(
            "--network",
            metavar="NAME|FILE",
            help=f"{', '.join(LAYOUTS)}, lattice:3x4, or an edge list.  [default: all-to-all]",
        ),
        click.option(
            "--rig",
            metavar="FILE",
            help=(
                "A TOML file of an engine in SI units. All values are then in SI, loads default "
                "to 0, "
                "and each key of the file can be overridden by an option, such as --inertia."
            ),
        ),
        rig_options(metavar),
        dialect_options,
    )


class Described(NamedTuple):
    system: Any  # a `System` or a `Rig`, with every single value built in
    values: dict[str, Any]  # all that were given, in their order
    files: list[str]  # that were read

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in self.values.items() if np.ndim(value)}

    def single(self) -> Any:
        """The system, for a command that takes no axes."""
        for name in self.axes:
            raise InputError(
                f"--{name.replace('_', '-')} takes one number in this command, not an axis"
            )
        return self.system


def describe(options: dict[str, Any], usual_engines: int = 2) -> Described:
    """Build what `system_options` describe."""
    options = dict(options)
    dialect = Dialect(options.pop("encoding"), options.pop("decimal"))
    engines, listed, network, path = (
        options.pop(name) for name in ("engines", "loads", "network", "rig")
    )
    values = {name: value for name, value in options.items() if value is not None}
    singles = {name: value for name, value in values.items() if not np.ndim(value)}
    rig = path and load_rig(
        path, **{name: value for name, value in singles.items() if name in UNITS}
    )
    for name in values if not rig else ():
        if name.replace("_", "-") in _RIG_ONLY:
            raise InputError(
                f"--{name.replace('_', '-')} is a parameter of a rig; give --rig as well"
            )

    loads = (
        _listed_loads(listed, "N m" if rig else "1", dialect)
        if listed is not None
        else rig.loads
        if rig
        else None
    )
    highest = max(
        (int(name[4:]) for name in values if name[:4] == "load" and name[4:].isdigit()), default=0
    )
    engines = engines or (
        min(max(highest, usual_engines), _MOST_ENGINES) if loads is None else len(loads)
    )
    if loads is None:
        loads = (
            np.zeros(engines) if rig else np.linspace(System().loads[0], System().loads[1], engines)
        )
    if len(loads) not in (1, engines):
        raise InputError(f"--engines is {engines}, but there are {len(loads)} loads")
    loads = np.broadcast_to(loads, engines)
    files = [name for name in (path, listed, network) if name and os.path.exists(name)]
    if (
        network is not None
        and network.partition(":")[0] not in LAYOUTS
        and (network in files or "." in network)
    ):
        network = read_edges(network, engines, dialect)

    system: Any = (
        rig.replace(loads=loads, network=network) if rig else System(loads, network=network)
    )
    family = family_of(system)
    checked = {name: family.checked(name, value) for name, value in values.items()}
    merged = family.merged({name: checked[name] for name in singles}, 1)
    merged = {name: x if x is None else x.squeeze() for name, x in merged.items()}
    loads, coupling = np.broadcast_to(merged.pop("load"), engines), merged.pop("coupling")
    if rig:
        return Described(system.replace(loads=loads, coupling=coupling), values, files)
    return Described(System(loads, coupling, Engine(**merged), system.network), values, files)


def _listed_loads(text: str, unit: str, dialect: Dialect) -> np.ndarray:
    try:
        return np.atleast_1d(parse_axis(text))
    except InputError:
        raise
    except ValueError:
        if not os.path.exists(text):
            raise InputError(
                f"--loads {text!r} is neither a list of numbers nor an existing file"
            ) from None
        return read_loads(text, unit, dialect)


start_option = click.option(
    "--start",
    type=click.Choice(["drifting", "locked"]),
    help="The initial state, which picks the branch where two coexist.  [default: drifting]",
)
accuracy_options = stacked(
    click.option(
        "--rtol", default=1e-6, show_default=True, help="Relative error allowed in speeds and heat."
    ),
    click.option(
        "--max-steps",
        type=float,
        metavar="N",
        help="Budget of time steps per member.  [default: 3e5 or more]",
    ),
)
