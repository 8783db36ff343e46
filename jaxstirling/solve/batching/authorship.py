"""Tell library code, which its version identifies, from a user's, which may change at any time."""

import dataclasses
import types

from jax.tree_util import PyTreeDef

_LIBRARIES = (
    "jaxstirling",
    "diffrax",
    "equinox",
    "jax",
    "builtins",
    "abc",
    "collections",
    "typing",
)
# Where the methods come from that Python writes for dataclasses and named tuples.
_GENERATED = ("dataclasses", "reprlib")


def is_library_code(value: object) -> bool:
    """Whether every class and function in a static value is a library's own, and unpatched.

    What cannot be looked into counts as the user's.
    """
    match value:
        case None | bool() | int() | float() | str():
            return True
        case PyTreeDef():
            return is_library_code((value.node_data(), value.children()))
        case tuple() | list():
            return all(map(is_library_code, value))
        case type():
            return all(map(_is_unpatched, value.__mro__))
        case types.FunctionType():
            return _package_of(value) in _LIBRARIES and value.__closure__ is None
        case types.MethodType():
            return is_library_code((value.__func__, value.__self__))
    if dataclasses.is_dataclass(value):
        return is_library_code((type(value), *vars(value).values()))
    # Equinox marks the absent attributes of a module with an object that holds nothing.
    return _package_of(type(value)) == "equinox" and not callable(value)


def _package_of(code: type | types.FunctionType) -> str:
    return (code.__module__ or "").partition(".")[0]


def _is_unpatched(cls: type) -> bool:
    return _package_of(cls) in _LIBRARIES and all(
        _package_of(member) in (*_LIBRARIES, *_GENERATED) or name.startswith("__")
        for name, member in vars(cls).items()
        if isinstance(member, types.FunctionType)
    )
