"""Make a user's engine class behave as it reads.

An engine is an Equinox module: a dataclass whose fields are copied and swapped without calling the
constructor again. Several ordinary ways to write a class would then be ignored or go stale. The
metaclass here repairs those that have one clear meaning, and refuses the others.
"""

import contextlib
import copy
import dataclasses
import functools
import hashlib
import inspect
import warnings
import weakref
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._checks import InputError, is_traced

# Each class's fields at the moment when Equinox registered it as a pytree.
_registered: weakref.WeakKeyDictionary[type, list[tuple[str, bool]]] = weakref.WeakKeyDictionary()
# The relative change of an argument by which fields that depend on it are found.
_NUDGE = 1e-3


class EngineClass(type(eqx.Module)):  # type: ignore[misc]
    """The metaclass of engines."""

    def __init__(cls, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        _registered[cls] = _fields(cls)
        for name, static in _registered[cls]:
            if static:
                setattr(cls, name, _StaticField(name))
        for name in dir(cls):
            # A cached value would outlive the parameters that it was computed from.
            member = inspect.getattr_static(cls, name, None)
            if isinstance(member, functools.cached_property):
                setattr(cls, name, property(member.func))

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        if (whole := registered(cls)) is not cls:
            return whole(*arguments, **keywords)
        if not any(static for _, static in _registered[cls]):
            engine = super().__call__(*arguments, **keywords)
        else:
            with warnings.catch_warnings():  # `_StaticField` has removed this warning's cause
                warnings.filterwarnings("ignore", "A JAX array is being set as static")
                engine = super().__call__(*arguments, **keywords)
        if (_has_own_init(cls) or hasattr(cls, "__post_init__")) and not is_traced(engine):
            _refuse_derived_fields(engine, arguments, keywords)
        return engine


def adopt_defaults(cls: type) -> None:
    """Make `friction = 2e-3` in a subclass or a mixin the new default of an inherited field.

    A dataclass heeds only annotated assignments. Call this before the class becomes one.
    """
    annotations = inspect.get_annotations(cls)
    for inherited in dataclasses.fields(cls):
        _restore_missing(inherited)
        name = inherited.name
        author = next((base for base in cls.__mro__ if name in vars(base)), None)
        if author is None or name in annotations:
            continue
        if author is not cls and "__dataclass_fields__" in vars(author):
            continue
        value = vars(author)[name]
        if isinstance(value, (property, functools.cached_property)):
            raise InputError(
                f"{cls.__name__}.{name} is a parameter, so it cannot be a property. Give the "
                "property another name, and use that in the equations."
            )
        if not isinstance(field := value, dataclasses.Field):
            field = copy.copy(inherited)
            field.default, field.default_factory = value, dataclasses.MISSING
        annotations[name] = inherited.type
        cls.__annotations__ = annotations
        setattr(cls, name, field)


def _refuse_derived_fields(engine: Any, arguments: tuple, keywords: dict[str, Any]) -> None:
    """Call the constructor with each parameter changed in turn, and see that no other follows."""
    cls: Any = type(engine)
    values, call = engine.parameters(), inspect.signature(cls).bind(*arguments, **keywords)
    call.apply_defaults()
    for name in sorted(values.keys() & {*call.arguments, *keywords}):
        nudged, others = inspect.BoundArguments(call.signature, dict(call.arguments)), {}
        # The argument may be no number, or the constructor may refuse the changed value.
        with contextlib.suppress(Exception):
            value = np.asarray((keywords | call.arguments)[name])
            value = np.where(value == 0, _NUDGE, value * (1 + _NUDGE))[()]
            if name in nudged.arguments:
                nudged.arguments[name] = value
            further = nudged.kwargs | ({name: value} if name in nudged.kwargs else {})
            others = type(eqx.Module).__call__(cls, *nudged.args, **further).parameters()
        for derived, value in others.items():
            if derived != name and not np.array_equal(value, values[derived]):
                raise InputError(
                    f"{cls.__name__} computes {derived} from {name} in __init__ or __post_init__. "
                    f"That runs once, so {derived} would not follow {name} in a sweep or a "
                    "derivative. Make it a property."
                )


@dataclasses.dataclass(frozen=True)
class _Table:
    """Static data that holds arrays. JAX has to compare and hash it, which arrays do not allow."""

    value: object = dataclasses.field(compare=False, repr=False)
    digest: str


@dataclasses.dataclass(frozen=True)
class _StaticField:
    """Stores a static field's arrays as a `_Table`, and hands them back as they were given."""

    name: str

    def __get__(self, engine: object, cls: Any) -> object:
        default = cls.__dataclass_fields__[self.name].default
        value = default if engine is None else vars(engine).get(self.name, default)
        if isinstance(value, type(dataclasses.MISSING)):
            raise AttributeError(self.name)
        return value.value if isinstance(value, _Table) else value

    def __set__(self, engine: object, value: object) -> None:
        leaves, structure = jax.tree.flatten(value)
        if any(map(eqx.is_array, leaves)):
            if is_traced(leaves):
                raise InputError(f"{self.name} is a static field, so it cannot be traced")
            parts = [(x.dtype, x.shape, x.tobytes()) if eqx.is_array(x) else x for x in leaves]
            digest = hashlib.sha256(repr((structure, parts)).encode()).hexdigest()
            # The copy keeps the digest true if the caller changes the array later.
            value = jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, value)
            value = _Table(value, digest)
        vars(engine)[self.name] = value


def registered(cls: type) -> type:
    """The class itself or, if it came from another process, an equal one that JAX can take apart.

    Cloudpickle sends a class of a script or a notebook by making an empty class and then filling
    it. By that time Equinox has registered it as a pytree without its own fields.
    """
    return cls if _registered[cls] == _fields(cls) else _registered_anew(cls)


@functools.cache
def _registered_anew(cls: Any) -> type:
    members = {name: getattr(cls, name) for name in ("__module__", "__qualname__", "model")}
    if _has_own_init(cls):
        members["__init__"] = cls.__init__
    return type(cls)(cls.__name__, (cls,), members)


def _restore_missing(field: dataclasses.Field) -> None:
    """Pickling copies the mark for "no default", which `dataclasses` then takes for a default."""
    for part in ("default", "default_factory"):
        if isinstance(getattr(field, part), type(dataclasses.MISSING)):
            setattr(field, part, dataclasses.MISSING)


def _fields(cls: type) -> list[tuple[str, bool]]:
    """Each field's name, and whether it is static."""
    return [(each.name, bool(each.metadata.get("static"))) for each in dataclasses.fields(cls)]


def _has_own_init(cls: Any) -> bool:
    return not cls.__dataclass_params__.init
