"""Newton's method for one member's locked orbit, stable or not, with the coupling as an unknown.

The unknowns are ln K and the series of `harmonic_balance`, so one linear condition is added: on K,
on a phase difference, or on the distance along a branch. Each engine's harmonics are taken in its
own phase. Turning one crank against the others then leaves them nearly as they are, and the
method converges as readily as it would for cranks that turn evenly, however weak the coupling.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, gmres

from ...model.arrays import NumPyOrJax, PerEngine
from ...model.dynamics import Batch
from ...runtime.threads import interruptible, single_threaded
from . import harmonic_balance
from .harmonic_balance import Series

Vector: TypeAlias = Float[NumPyOrJax, " unknown"]

# Over a turn. The harmonics fall by a factor of two or more until an engine is about to stall.
POINTS = 64
_HARMONIC = np.concatenate([[0], *[np.arange(1, POINTS // 2)] * 2])  # of each coefficient
# The lowest harmonics are factorised as a dense matrix of about this size, in some milliseconds,
# and precondition GMRES for the rest. Up to eight engines, that is all of them.
_DENSE_UNKNOWNS = 512
_FEWEST_HARMONICS = 3  # the gas's torque has hardly any beyond the third
_KRYLOV_SIZE = 60  # a handful of iterations is usual; strong friction or coupling takes dozens
_STEP_RTOL = 1e-5  # of a Newton step, which still gains five digits an iteration
_TANGENT_RTOL = 1e-10  # a fold is placed by its tangent
_MOST_ITERATIONS = 16
_CONVERGED = 1e-11  # a correction, in radians
_SLOW = 0.5  # of successive corrections; Newton's method does far better near a solution
_MOST_SLOW = 3  # such iterations in a row
_LONGEST_CORRECTION = 1.0  # a sine is not linear over more
# Rounding in the torques, over K, can stop the corrections from falling. Below this size that,
# or the truncated series, is an error to report; above it there is no orbit.
_LARGEST_ERROR = 1e-4


class Unknowns(NamedTuple):
    """A `Vector` taken apart. It also serves for a change of the unknowns."""

    log_coupling: Float[NumPyOrJax, ""]
    coefficients: Float[NumPyOrJax, "coefficient engine"]

    @classmethod
    def of(cls, vector: Vector, engines: int) -> "Unknowns":
        return cls(vector[0], vector[1:].reshape(-1, engines))

    @classmethod
    def uniform(cls, log_coupling: float, means: Float[np.ndarray, " engine"]) -> "Unknowns":
        """With no harmonics."""
        return cls(log_coupling, np.outer(_HARMONIC == 0, means))

    @property
    def vector(self) -> Vector:
        return np.append(self.log_coupling, self.coefficients)

    @property
    def coupling(self) -> float:
        return float(np.exp(self.log_coupling))

    @property
    def speed(self) -> float:
        return float(self.coefficients[0].mean())

    @property
    def offsets(self) -> Float[np.ndarray, " engine"]:
        """Each crank's mean lead over the average crank."""
        return self.coefficients[0] - self.speed

    def plus(self, factor: float, change: "Unknowns") -> "Unknowns":
        return jax.tree.map(lambda own, other: own + factor * other, self, change)

    def series(self) -> Series:
        """The series in the common phase, for a batch of one."""
        own = self.coefficients[..., None]
        return _shifted(own, harmonic_balance.offsets_of(own))


class Orbit(NamedTuple):
    """A solution, and the way that its branch goes on."""

    at: Unknowns
    tangent: Unknowns  # the change per unit of the quantity that the condition holds
    orientation: float  # the sign of the Jacobian's determinant, which flips at a branch point
    error: float  # of the angles in radians, and of ln K


def _shifted(series: Series, angle: PerEngine) -> Series:
    """The series of u(ψ + angle), given that of u(ψ)."""
    mean, cos, sin = jnp.split(series, [1, len(series) // 2 + 1])
    phase = np.arange(1.0, len(cos) + 1)[:, None, None] * angle[None]
    c, s = jnp.cos(phase), jnp.sin(phase)
    return jnp.concatenate([mean, c * cos + s * sin, c * sin - s * cos])


def _imbalance(vector: Vector, batch: Batch, spring: Array) -> Vector:
    """The torques left over, if springs of some stiffness also hold each crank to the average."""
    unknowns = Unknowns.of(vector, batch.engines)
    series = unknowns.series()
    offsets = harmonic_balance.offsets_of(series)
    member = batch.replace(coupling=jnp.exp(unknowns.log_coupling).reshape(1, 1))
    torque = _shifted(harmonic_balance.residual(member, series), -offsets)
    return torque.at[0].add(-spring * offsets).ravel()


@jax.jit
def _with_slope(vector: Vector, change: Vector, batch: Batch, spring: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda x: _imbalance(x, batch, spring), (vector,), (change,))


_jacobian = jax.jit(jax.jacfwd(_imbalance))


@jax.jit
def _truncation(unknowns: Unknowns) -> Array:
    """The error of the series, or infinity if a crank ever turns back."""
    series = unknowns.series()
    forward = harmonic_balance.cranks(series).omega * harmonic_balance.speed_of(series)[None] > 0
    return jnp.where(forward.all(), harmonic_balance.truncation(series)[0], jnp.inf)


def dense_unknowns(engines: int) -> Bool[np.ndarray, " unknown"]:
    """Which unknowns, and so which equations, go into the dense matrix."""
    highest = max((_DENSE_UNKNOWNS // engines - 1) // 2, _FEWEST_HARMONICS)
    return np.append(True, np.repeat(highest >= _HARMONIC, engines))


class _Equations:
    """The condition, and then the balance of the torques."""

    def __init__(self, batch: Batch, normal: Unknowns, guess: Unknowns, spring: float) -> None:
        self.batch, self.spring = batch, np.float64(spring)
        self.normal, self.level = normal.vector, normal.vector @ guess.vector
        self.dense = dense_unknowns(batch.engines)

    def residual(self, x: Vector) -> Vector:
        torque, _ = _with_slope(x, x, self.batch, self.spring)
        return np.append(self.normal @ x - self.level, torque)

    def factorised(self, x: Vector) -> tuple[Callable[[Vector], Vector], float]:
        """An approximate inverse of the Jacobian, and the sign of its determinant."""
        dense, engines = self.dense, self.batch.engines
        matrix = np.vstack([self.normal[dense], _jacobian(x[dense], self.batch, self.spring)])
        # Unlike `lu_factor`, this does not warn of a singular matrix. Its inverse is not finite.
        factors, pivots, _ = linalg.lapack.dgetrf(matrix)
        swaps = np.count_nonzero(pivots != np.arange(len(pivots)))
        # The high harmonics answer to a torque with their inertia alone.
        frequency = np.append(0, np.repeat(_HARMONIC, engines)) * Unknowns.of(x, engines).speed

        def inverse(torque: Vector) -> Vector:
            change = torque / np.where(dense, 1, frequency**2)
            change[dense] = linalg.lu_solve((factors, pivots), torque[dense], check_finite=False)
            return change

        return inverse, np.prod(np.sign(factors.diagonal())) * (-1) ** swaps

    def solved(
        self, x: Vector, inverse: Callable[[Vector], Vector], target: Vector, rtol: float
    ) -> Vector:
        """The change of the unknowns that changes the equations by `target`."""

        def product(change: Vector) -> Vector:
            _, torque = _with_slope(x, change, self.batch, self.spring)
            return inverse(np.append(self.normal @ change, torque))

        operator = LinearOperator((len(x), len(x)), product, dtype=float)
        change, _ = gmres(operator, inverse(target), rtol=rtol, restart=_KRYLOV_SIZE, maxiter=1)
        return change


@single_threaded
@interruptible
def solve(batch: Batch, guess: Unknowns, normal: Unknowns, spring: float = 0.0) -> Orbit | None:
    """The orbit near `guess` whose unknowns have the same product with `normal`, if any."""
    # A singular Jacobian, or an overflow, only means that there is none.
    with np.errstate(all="ignore"):
        return _iterate(_Equations(batch, normal, guess, spring), guess.vector)


def _iterate(equations: _Equations, x: Vector) -> Orbit | None:
    size, slow = np.inf, 0
    inverse, orientation = equations.factorised(x)
    for _ in range(_MOST_ITERATIONS):
        residual = equations.residual(x)
        if not np.isfinite(inverse(residual)).all():
            return None
        step, last = equations.solved(x, inverse, -residual, _STEP_RTOL), size
        size = abs(step).max()
        x = x + step / max(1, size / _LONGEST_CORRECTION)
        slow = slow + 1 if size > _SLOW * last else 0
        if not size > _CONVERGED or slow == _MOST_SLOW:
            break
    engines = equations.batch.engines
    at = Unknowns.of(x, engines)
    error = size + float(_truncation(at))
    if not error < _LARGEST_ERROR:
        return None
    tangent = equations.solved(x, inverse, 1.0 * (np.arange(len(x)) == 0), _TANGENT_RTOL)
    return Orbit(at, Unknowns.of(tangent, engines), orientation, error)
