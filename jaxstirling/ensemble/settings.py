"""How the members of a sweep are to be solved."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.checks import InputError, one_of, require_x64
from ..solve.settings import checked_budget, checked_rtol, checked_solver

if TYPE_CHECKING:
    import diffrax


@dataclasses.dataclass(frozen=True)
class Settings:
    rtol: float = 1e-6
    max_steps: int = 0  # 0 suits the budget to each member
    solver: "diffrax.AbstractSolver | None" = None
    gradients: tuple[str, ...] = ()  # by "load", by "coupling", or by both
    precision: str = "double"

    @property
    def dtype(self) -> Any:
        return np.float64 if self.precision == "double" else np.float32


def checked_settings(
    rtol: Any,
    max_steps: Any = None,
    solver: Any = None,
    gradients: bool = False,
    precision: str = "double",
) -> Settings:
    require_x64()
    precision = one_of("precision", precision, ("double", "single"))
    if gradients and precision == "single":
        raise InputError("gradients need precision='double'")
    rtol = float(checked_rtol(rtol, precision))
    by = ("load", "coupling") if gradients else ()
    return Settings(rtol, checked_budget(max_steps), checked_solver(solver), by, precision)
