"""What was measured on an engine."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from .._checks import InputError, real_axis


@dataclasses.dataclass(frozen=True, eq=False)
class Measurements:
    """One engine's measured speeds, in SI units.

    A point that is masked in any of the arrays is left out.

    Attributes:
        delta_t: Temperature differences, K.
        speed: Mean speeds, rad/s, with their sign. Also called `omega`.
        sd: The speeds' standard deviations, rad/s.
        load: Loads, in the SI unit of the rig's load law. Without them the rig's load applies.
        row: Each point's row in its file or, counted from 1, its place in the given arrays.
    """

    delta_t: Float[np.ndarray, " point"]
    speed: Float[np.ndarray, " point"]
    sd: Float[np.ndarray, " point"] | None = None
    load: Float[np.ndarray, " point"] | None = None
    row: Int[np.ndarray, " point"] = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        given = {
            name: value
            for name, value in vars(self).items()
            if value is not None or name in ("delta_t", "speed")
        }
        columns, masks = {}, []
        for name, value in given.items():
            filled, mask = _unmasked(value)
            columns[name] = real_axis(name, filled)
            if len(columns[name]) != len(columns["delta_t"]):
                raise InputError(
                    f"{name} has {len(value)} values, but delta_t has {len(self.delta_t)}"
                )
            masks.append(np.broadcast_to(mask, len(columns[name])))
        masked = np.any(masks, axis=0)
        if masked.all():
            raise InputError("every measurement is masked; at least one must be left")
        for name, column in columns.items():
            object.__setattr__(self, name, real_axis(name, column[~masked]))
        object.__setattr__(self, "row", np.flatnonzero(~masked) + 1)

    @property
    def omega(self) -> Float[np.ndarray, " point"]:
        return self.speed


def _unmasked(values: object) -> tuple[object, ArrayLike]:
    """The values with 0 in place of the masked ones, which may be NaN, and which those are."""
    if isinstance(values, np.ma.MaskedArray):
        return values.filled(0), np.ma.getmaskarray(values)
    if isinstance(values, (list, tuple)):
        mask = [value is np.ma.masked for value in values]
        return [0 if hidden else value for value, hidden in zip(values, mask, strict=True)], mask
    return values, False
