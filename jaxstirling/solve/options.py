"""The accuracy, budget, solver and derivatives that a user may ask for."""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .._checks import InputError, one_of, real_number, require, require_x64, whole_number
from ..model.arrays import Parameter
from ..runtime import devices
from ..runtime.devices import Processor

if TYPE_CHECKING:
    import diffrax

Solver: TypeAlias = "diffrax.AbstractSolver | None"  # `None` is the tuned path

USUAL_GRADIENTS = ("load", "coupling")  # what `gradients=True` stands for
USUAL_SAMPLES = 256  # which give a share to within 0.03
_MOST_SAMPLES = 2**32  # that have different noise

# Rounding alone leaves about a quarter of these in the means.
_TIGHTEST = {"double": 1e-12, "single": 1e-6}
# In single precision derivatives settle to about 1e-3, which is what this rtol asks of them.
_TIGHTEST_FOR_DERIVATIVES = 1e-5
PRECISIONS = ("auto", "double", "single")
_LOOSEST = 0.1  # looser would save nothing, since the shortest window is already that good


def checked_rtol(rtol: object, precision: str = "double") -> Parameter:
    precision = "single" if one_of("precision", precision, PRECISIONS) == "single" else "double"
    rtol, tightest = real_number("rtol", rtol), _TIGHTEST[precision]
    wanted = f"between {tightest:g} and {_LOOSEST:g} to be reachable in {precision} precision"
    require("rtol", rtol, lambda x: (x >= tightest) & (x <= _LOOSEST), wanted)
    return rtol


def checked_budget(max_steps: object) -> int:
    """The budget of steps. 0 stands for one that suits the member."""
    return 0 if max_steps is None else whole_number("max_steps", max_steps)


def checked_count(name: str, count: object, engines: int) -> int:
    """A number of Lyapunov exponents."""
    if (number := whole_number(name, count)) > 2 * engines:
        raise InputError(
            f"{name} must be at most {2 * engines}, as each engine has two exponents; got {number}"
        )
    return number


def checked_solver(solver: object) -> Solver:
    if solver is None:
        return None
    import diffrax

    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a diffrax solver such as diffrax.Tsit5(), got {solver!r}")
    if type(solver).__module__.startswith(f"{__package__}."):
        raise InputError(
            "solver cannot be Adams, which needs constant steps; leave solver out for the tuned "
            "path, which takes those steps, or choose one such as diffrax.Tsit5()"
        )
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        raise InputError(
            f"solver {type(solver).__name__} needs its equation split into several terms; "
            "choose one that takes a single ODETerm, such as diffrax.Tsit5()"
        )
    return solver


@dataclasses.dataclass(frozen=True)
class Method:
    """What a compiled program of the solver depends on, beside the shapes and the layout.

    Attributes:
        solver: A diffrax solver, or `None` for the tuned path.
        precision: "double" or "single"; or "auto", until the device is known.
        with_fallback: Whether the program also steps the members that the tuned path gives up.
        hands_over: Whether it may leave its last slow members unfinished, for the host.
    """

    solver: Solver = None
    precision: str = "double"
    with_fallback: bool = False
    hands_over: bool = False

    @property
    def in_single(self) -> bool:
        return self.precision == "single" and self.solver is None

    def on(self, processor: Processor, rtol: float, differentiates: bool) -> "Method":
        """With "auto" decided: single where float64 is slow, if the tightest `rtol` allows it."""
        if self.precision != "auto":
            return self
        tightest = _TIGHTEST_FOR_DERIVATIVES if differentiates else _TIGHTEST["single"]
        pays = processor.has_slow_float64 and rtol >= tightest and bool(devices.host())
        return dataclasses.replace(self, precision="single" if pays else "double")


@dataclasses.dataclass(frozen=True)
class Sampling:
    """The runs from which noisy means are taken. Times are in the user's units."""

    duration: float
    transient: float
    samples: int
    seed: int
    dt: float | None  # the longest step


def checked_sampling(
    duration: object,
    transient: object = 0.0,
    samples: object = USUAL_SAMPLES,
    seed: object = 0,
    dt: object = None,
) -> Sampling:
    def time(name: str, value: object, may_be_zero: bool = False) -> float:
        number, wanted = real_number(name, value), "zero or " * may_be_zero + "positive"
        require(name, number, lambda x: (x > 0) | (may_be_zero & (x == 0)), wanted)
        return float(number)

    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63 - 1, got {seed!r:.60}")
    if (count := whole_number("samples", samples)) > _MOST_SAMPLES:
        raise InputError(f"samples must be at most {_MOST_SAMPLES:,}, got {count:,}")
    return Sampling(
        time("duration", duration),
        time("transient", transient, may_be_zero=True),
        count,
        int(seed),
        None if dt is None else time("dt", dt),
    )


@dataclasses.dataclass(frozen=True)
class Options:
    """How members are to be solved."""

    rtol: float = 1e-6
    max_steps: int = 0  # 0 suits the budget to each member
    solver: Solver = None
    gradients: tuple[str, ...] = ()  # the names of the parameters to differentiate by
    precision: str = "double"
    lyapunov: int = 0  # how many exponents to find afterwards
    sampling: Sampling | None = None  # if there is noise

    @property
    def method(self) -> Method:
        return Method(self.solver, self.precision)


def _checked_gradients(gradients: object) -> tuple[str, ...]:
    if isinstance(gradients, str):
        return (gradients,)
    if gradients is None or isinstance(gradients, (int, np.bool_)):
        return USUAL_GRADIENTS if gradients else ()
    names = tuple(gradients) if isinstance(gradients, Iterable) else (gradients,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"gradients must be True or names such as ['delta_t', 'load1'], got {gradients!r}"
        )
    return tuple(map(str, names))


def checked_options(
    rtol: object,
    max_steps: object = None,
    solver: object = None,
    gradients: bool | str | Sequence[str] | None = False,
    precision: str = "double",
) -> Options:
    require_x64()
    by = _checked_gradients(gradients)
    rtol = float(checked_rtol(rtol, precision))
    return Options(rtol, checked_budget(max_steps), checked_solver(solver), by, precision)


def warn_of_undecided(count: int) -> None:
    """Say that single precision has left so many members unconverged."""
    if count:
        warnings.warn(
            f"single precision could not bring {count:,} of the members within rtol, so they are "
            "not `converged`. That happens near stall, at a tiny ΔT, and where the motion is "
            "sensitive or chaotic. Use precision='double' for them.",
            stacklevel=4,
        )
