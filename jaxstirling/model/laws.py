"""What the laws of loads and of couplings share: each is either named, or a user's function."""

import dataclasses
from collections.abc import Callable, Collection
from typing import TypeAlias

from jax import Array

from .._checks import InputError, one_of

LawFunction: TypeAlias = Callable[[Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Law:
    """Two laws are equal if they compute the same, so that a program is compiled once for both.

    Attributes:
        exponent: The power of the speed, for a built-in law.
        digest: What the function computes, for a user's.
    """

    name: str = dataclasses.field(compare=False, repr=False)
    function: LawFunction = dataclasses.field(compare=False, repr=False)
    exponent: int | None = None
    digest: str = ""

    @property
    def built_in(self) -> bool:
        return self.exponent is not None

    @property
    def argument(self) -> str | LawFunction:
        """This law as `System` takes it."""
        return self.name if self.built_in else self.function


def checked_law(keyword: str, law: object, names: Collection[str], of: str) -> str | LawFunction:
    """One of the `names`, or a function `of` two arguments."""
    if isinstance(law, str):
        return one_of(keyword, law, names)
    if not callable(law):
        raise InputError(
            f"{keyword} must be one of {', '.join(names)}, or a function of {of}, got {law!r}"
        )
    return law


def law_name(law: str | LawFunction) -> str:
    """How results name a law. No function's name can pass for a built-in law's."""
    if isinstance(law, str):
        return law
    return f"function {getattr(law, '__name__', type(law).__name__)}"
