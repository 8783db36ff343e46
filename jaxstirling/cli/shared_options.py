"""The options that several commands share."""

from collections.abc import Callable
from typing import Any, TypeAlias

import click
import numpy as np
from jaxtyping import Float

from .._checks import InputError, real_array
from ..ensemble.members.grid import require_room
from ..lab.rig import UNITS
from ..model.coupling_laws import COUPLING_LAWS
from ..model.loads import LOAD_LAWS
from ..model.network import LAYOUTS
from ..model.starts import STARTS

AxisValues = float | Float[np.ndarray, " value"]
# What click takes as an option's settings, and gives as its value, has no static type.
OptionValue: TypeAlias = Any
Decorator = Callable[[Any], Any]  # takes a function, or the command made from it

PER_ENGINE = ("load", "sigma", "conductance", "friction", "delta-t", "p-air")

_PARAMETERS = {
    "coupling": "Coupling strength K.  [default: 0]",
    "load1": "Load on engine 1.  [default: 8.5324e-7]",
    "load2": "Load on engine 2.  [default: 1.2799e-5]",
    "load": "Load on every engine. --load3, --friction2 and the like set one engine's own.",
    "sigma": "Piston's half stroke, as a share of the half volume.  [default: 0.02]",
    "conductance": "Thermal conductance G.  [default: 1.5]",
    "friction": "Friction coefficient.  [default: 1e-3]",
    "delta_t": "Bottom plate's temperature less the top plate's.  [default: 1/29.3]",
    "p_air": "Outside pressure.  [default: 1/V(pi/4)]",
}
LOAD_LAW: dict[str, OptionValue] = {
    "type": click.Choice(list(LOAD_LAWS)),
    "help": "A load's torque: load, load * omega, or load * omega * |omega|.  [default: constant]",
}
_STRUCTURE: dict[str, dict[str, OptionValue]] = {
    "engines": {
        "type": int,
        "metavar": "N",
        "help": "Number of engines.  [default: as many as loads, or 2]",
    },
    "loads": {
        "metavar": "LIST|FILE",
        "help": "One load per engine: a,b,c, first:last:count, or a table.",
    },
    "load_law": LOAD_LAW,
    "coupling_law": {
        "type": click.Choice(list(COUPLING_LAWS)),
        "help": "An edge's torque: K times the sine of the difference in angle, or K times the "
        "difference in speed.  [default: sine]",
    },
    "network": {
        "metavar": "NAME|FILE",
        "help": f"{', '.join(LAYOUTS)}, lattice:3x4, or an edge list.  [default: {LAYOUTS[0]}]",
    },
    "rig": {
        "metavar": "FILE",
        "help": "A TOML file of an engine in SI units. All values are then in SI, loads default "
        "to 0, and an option such as --inertia overrides the file's key.",
    },
}
HIDDEN = {"hidden": True}
RIG_ONLY = [name for name in UNITS if name not in (*_PARAMETERS, "loads")]


def flag(name: str) -> str:
    """The option for a parameter: --delta-t for delta_t."""
    return "--" + name.replace("_", "-")


def parameter_name(text: str) -> str:
    """A parameter may be spelt as its option is: delta-t for delta_t."""
    return text.strip().replace("-", "_")


def parameter_names(text: str) -> list[str]:
    return [parameter_name(name) for name in text.split(",")]


def parse_axis(text: str) -> AxisValues:
    """A float, or an array of them. Raises `ValueError` for any other text."""
    text = text.replace("−", "-")
    if ":" not in text:
        values = [_number(part) for part in text.split(",")]
        return np.array(values) if len(values) > 1 else values[0]
    parts = text.split(":")
    numbers = [part for part in parts if part.strip().lower() != "log"]
    first, last, count = map(_number, numbers)
    logarithmic = numbers != parts
    if not (count >= 1 and count.is_integer()):
        advice = "" if count else "; an axis cannot be empty"
        if (
            count
            and not logarithmic
            and not count.is_integer()
            and 1 <= (steps := abs((last - first) / count)) < np.inf
        ):
            ends = text.rpartition(":")[0]
            advice = f". It is no step: for steps of {count:g}, write {ends}:{round(steps) + 1}"
        raise InputError(
            "the last number of first:last:count is a count, and must be a whole number from 1 "
            f"up, got {count:g}{advice}"
        )
    require_room(int(count))
    real_array("each end", [first, last])
    if logarithmic and np.sign(first) * np.sign(last) != 1:
        raise InputError(
            f"a log axis needs ends of one sign, and neither may be 0; got {first:g} and {last:g}"
        )
    return (np.geomspace if logarithmic else np.linspace)(first, last, int(count))


def _number(text: str) -> float:
    """A decimal number, or a fraction of two, such as 1/29.3."""
    numerator, slash, denominator = text.partition("/")
    try:
        return float(numerator) / float(denominator) if slash else float(text)
    except ZeroDivisionError:
        raise InputError(f"{text} divides by zero") from None


class _AxisType(click.ParamType):
    name = "axis"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> AxisValues:
        try:
            return parse_axis(value)
        except InputError as error:
            self.fail(str(error), param, ctx)
        except ValueError:
            self.fail(
                f"{value!r} is not a number, a list a,b,c, or first:last:count[:log]", param, ctx
            )


def axis_option(name: str, **settings: OptionValue) -> Decorator:
    return click.option(flag(name), type=_AxisType(), **settings)


def stacked(*options: Decorator) -> Decorator:
    """One decorator for several options."""

    def decorate(function: Callable[..., object]) -> Callable[..., object]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


dialect_options = stacked(
    click.option("--encoding", metavar="NAME", help="A table's code page, if it is not Unicode."),
    click.option(
        "--decimal",
        type=click.Choice([".", ","]),
        help="A table's decimal mark, where it is ambiguous.",
    ),
)


def rig_options(metavar: str, *shared: str) -> Decorator:
    """Hidden options for a rig's own keys, and for some that it shares with `Engine`."""
    return stacked(
        *(axis_option(name, metavar=metavar, hidden=True) for name in (*shared, *RIG_ONLY))
    )


def system_options(metavar: str = "AXIS", **changes: dict[str, OptionValue] | None) -> Decorator:
    """The options from which `systems.describe` builds the engines.

    `changes` holds other settings for some of them, or `None` for one that a command lacks.
    """
    axes = {
        name: {"type": _AxisType(), "metavar": metavar, "help": text}
        for name, text in _PARAMETERS.items()
    }
    options = [
        click.option(flag(name), **settings | change)
        for name, settings in (axes | _STRUCTURE).items()
        if (change := changes.get(name, {})) is not None
    ]
    return stacked(*options, rig_options(metavar), dialect_options)


def _starts(text: str, param: click.Parameter, ctx: click.Context) -> str | list[str]:
    names = [click.Choice(STARTS)(name.strip(), param, ctx) for name in text.split(",")]
    return names if len(names) > 1 else names[0]


start_option = click.option(
    "--start",
    type=click.Choice(STARTS),
    help="The initial state, which picks the branch where two coexist.  [default: drifting]",
)
starts_option = click.option(
    "--start",
    metavar="NAMES",
    callback=lambda ctx, param, text: None if text is None else _starts(text, param, ctx),
    help="drifting or locked, which picks the branch where two coexist; drifting,locked makes an "
    "axis of both.  [default: drifting]",
)
rtol_option = click.option(
    "--rtol", default=1e-6, show_default=True, help="Relative error allowed in speeds and heat."
)
accuracy_options = stacked(
    rtol_option,
    click.option(
        "--max-steps",
        type=float,
        metavar="N",
        help="Budget of time steps per member.  [default: 3e5 or more]",
    ),
)
plot_option = click.option(
    "--plot", "picture", metavar="FILE", help="Draw a picture: .png, .pdf or .svg."
)
output_options = stacked(
    click.option("-o", "--output", metavar="FILE", help="Save the result: .nc or .csv."),
    plot_option,
)
variable_option = click.option(
    "--variable",
    metavar="NAME",
    help="What the picture shows, such as power, omega2, or gain over uncoupled engines.  "
    "[default: efficiency]",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
