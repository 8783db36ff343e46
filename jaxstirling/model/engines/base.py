"""What an engine is: its equations, and its parameters."""

import abc
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._checks import InputError, one_of, real_array, require
from ..arrays import Parameter, conformed, like, show
from ..names import RESERVED
from ..state import Crank
from ..trig import TURN
from .subclassing import EngineClass, adopt_defaults, registered

# A model with no limit of its own has run away at this speed, in any units that are in use.
_RUNAWAY = 1e9
# A mean over these angles is exact up to the 31st harmonic. Such means only set starts and scales,
# so a sharper torque costs steps and not accuracy. No angle is a dead centre, where jumps may lie.
ANGLES = TURN * (np.arange(32) + 0.5) / 32


class Range(NamedTuple):
    """The values that a parameter may take, as a test and in words."""

    holds: Callable[[Parameter], Parameter]
    wanted: str


POSITIVE = Range(lambda x: x > 0, "positive")
NON_NEGATIVE = Range(lambda x: x >= 0, "zero or positive")


class Gas(NamedTuple):
    """The state of the working gas."""

    volume: Array
    temperature: Array
    pressure: Array


class AbstractEngine(eqx.Module, metaclass=EngineClass):
    """The base of every engine model. A subclass needs only a `torque`.

    Its fields are its parameters. Each is a keyword of the constructor, an axis for `sweep` and
    something to differentiate by, and takes one number or one per engine. The free speed, the
    damping and all scales are derived from the equations.

    A method gets a `crank` with the arrays `theta`, `omega`, `sin` and `cos`. It must work entry
    by entry, be written with `jax.numpy`, and repeat with every turn of `theta`.

    >>> class Motor(js.AbstractEngine):
    ...     drive: float = 1e-4
    ...     friction: float = 1e-3
    ...     def torque(self, crank):
    ...         return self.drive * (1 + crank.sin) - self.friction * crank.omega
    >>> js.System(engine=Motor()).replace(drive2=2e-4).engine
    Motor(drive=[0.0001, 0.0002], friction=0.001)
    """

    model: ClassVar[str]  # how results name it; by default, as the class is named
    built_in: ClassVar[bool]  # whether it is one of this package's, and no subclass of one
    has_heat: ClassVar[bool]
    ranges: ClassVar[dict[str, Range]] = {}
    # Parameters that may be `None`, and then follow from the others; see `resolved`.
    optional: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def torque(self, crank: Crank) -> Array:
        """The torque on the crank, apart from the load and the coupling."""

    def heat_fluxes(self, crank: Crank) -> tuple[Array, Array]:
        """Heat flowing into the gas from the bottom plate and from the top plate.

        Without this method, results report the heat and the efficiency as NaN.
        """
        return jnp.zeros_like(crank.omega), jnp.zeros_like(crank.omega)

    def heat_intake(self, crank: Crank) -> Array:
        """The flux from the hot plate: by default, the one that gives a resting engine more."""
        bottom, top = (conformed(flux, crank.omega) for flux in self.heat_fluxes(crank))
        return jnp.where(like(bottom_is_hot(self), bottom), bottom, top)

    def friction_power(self, crank: Crank) -> Array:
        """The power lost to friction. Without this method, results report NaN."""
        return jnp.zeros_like(crank.omega)

    def entropy_production(self, crank: Crank) -> Array:
        """The rate at which the plates gain entropy. Without this method, results report NaN."""
        return jnp.zeros_like(crank.omega)

    def gas(self, crank: Crank) -> Gas:
        """The state of the gas, for a trajectory. Without this method it is NaN."""
        unknown = jnp.full_like(crank.omega, jnp.nan)
        return Gas(unknown, unknown, unknown)

    def speed_limit(self) -> Array:
        """The speed at which the model stops making sense. A motion that reaches it has failed."""
        return jnp.asarray(_RUNAWAY)

    def is_heated(self) -> ArrayLike:
        """Whether the plates differ in temperature, without which there is no efficiency."""
        return True

    def gross_torque(self) -> ArrayLike:
        """The size of any terms that nearly cancel in the torque, which sets its rounding."""
        return 0.0

    def heat_per_temperature(self) -> ArrayLike:
        """The heat flux that a unit of error in the gas temperature would cause."""
        return 0.0

    def entropy_per_loss(self) -> ArrayLike:
        """One over the temperature of the plate that takes up what the coupling dissipates."""
        return 1.0

    def resolved(self) -> Self:
        """This engine with a value for every `optional` parameter."""
        return self

    @classmethod
    def defines(cls, method: str) -> bool:
        """Whether this model has its own equation for a method, and not only the default."""
        return _author(cls, method) is not AbstractEngine

    # Equinox would make a pytree of each method that is looked up, at twenty times a call's cost.
    __getattribute__ = object.__getattribute__

    @classmethod
    def overrides(cls, method: str) -> bool:
        """Whether a method is a user's."""
        return not _is_built_in(_author(cls, method))

    def parameters(self) -> dict[str, Parameter]:
        """Every field that is not static, by name."""
        fields = dataclasses.fields(self)
        return {
            each.name: vars(self)[each.name] for each in fields if not each.metadata.get("static")
        }

    def replace(self, **values: Parameter) -> Self:
        """A copy with some parameters changed. All are checked, and may be traced."""
        for name in values:
            one_of("parameter", name, self.parameters())
        engine = self.with_values(**values)
        for base in reversed(type(self).__mro__):
            if "__check_init__" in vars(base):
                vars(base)["__check_init__"](engine)
        return engine

    def with_values(self, **values: Parameter) -> Self:
        """A copy with some parameters swapped, unchecked, for arrays of many members."""
        engine = object.__new__(type(self))
        vars(engine).update(vars(self), **values)
        return engine

    @classmethod
    def checked(cls, name: str, value: object) -> Parameter:
        """Convert the values of one parameter, and refuse any outside its range."""
        array = real_array(name, value)
        if name in cls.ranges:
            require(name, array, *cls.ranges[name])
        return array

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            if not field.init:
                raise InputError(
                    f"{field.name} is computed once, and would not follow the parameters of a "
                    "sweep or a derivative. Make it a property."
                )
            if field.name not in vars(self):  # a user's `__init__` has left it at its default
                object.__setattr__(self, field.name, getattr(self, field.name))
        for name, value in self.parameters().items():
            if not (name in self.optional and value is None):
                vars(self)[name] = value = self.checked(name, value)
                if value.ndim > 1 or not value.size:
                    raise InputError(
                        f"{name} must be one number or one per engine, got shape {value.shape}"
                        + table_advice(self)
                    )

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.model, cls.built_in = vars(cls).get("model", cls.__name__), _is_built_in(cls)
        cls.has_heat = cls.defines("heat_fluxes")
        adopt_defaults(cls)
        inherited = [field.name for field in dataclasses.fields(cls)]
        for name, annotation in inspect.get_annotations(cls).items():
            if cls.built_in or "ClassVar" in str(annotation) or name in inherited:
                continue
            if name in RESERVED or name in {*dir(AbstractEngine), *AbstractEngine.__annotations__}:
                raise InputError(
                    f"{cls.__name__} cannot have a field named {name!r}, since that name has "
                    "another meaning. Rename it."
                )
            # Otherwise a field with no default could not follow inherited ones that have one.
            if inherited and name not in vars(cls):
                setattr(cls, name, dataclasses.field(kw_only=True))

    def __reduce__(self) -> tuple[Callable[..., "AbstractEngine"], tuple]:
        return _unpickled, (type(self), vars(self))

    def __repr__(self) -> str:
        names = (field.name for field in dataclasses.fields(self))
        listed = ", ".join(f"{name}={show(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({listed})"


def table_advice(engine: AbstractEngine) -> str:
    """What to add to the complaint that a field of a user's engine has the wrong shape."""
    return "" if engine.built_in else ". Declare a table with equinox.field(static=True)."


def around_a_turn(engine: AbstractEngine, speed: ArrayLike) -> tuple[AbstractEngine, Crank]:
    """Cranks at one speed and at all angles, along a new first axis, and the engine to match."""
    engine = engine.resolved()
    values = speed, *engine.parameters().values()
    shape, dtype = jnp.broadcast_shapes(*map(jnp.shape, values)), jnp.result_type(*values, float)
    angles = ANGLES.reshape(-1, *[1] * len(shape))

    def full(part: ArrayLike) -> Array:
        return jnp.broadcast_to(jnp.asarray(part, dtype), (len(angles), *shape))

    crank = Crank(full(angles), full(speed), full(np.sin(angles)), full(np.cos(angles)))
    return jax.tree.map(full, engine), crank


def bottom_is_hot(engine: AbstractEngine) -> Array:
    """Whether the bottom plate gives a resting engine more heat than the top plate does."""
    engine, crank = around_a_turn(engine, 0.0)
    bottom, top = (conformed(flux, crank.omega) for flux in engine.heat_fluxes(crank))
    return ~((bottom - top).mean(0) < 0)


def _author(cls: type, method: str) -> type:
    return next((base for base in cls.__mro__ if method in vars(base)), AbstractEngine)


def _is_built_in(cls: type) -> bool:
    return cls.__module__.startswith(f"{__package__}.")


def _unpickled(cls: type[AbstractEngine], values: dict[str, object]) -> AbstractEngine:
    return object.__new__(registered(cls)).with_values(**values)
