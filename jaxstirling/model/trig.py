"""Sine and cosine as polynomials, because XLA's float64 ones do not vectorise on a CPU."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

TURN = 2 * np.pi
_Pair = tuple[Array, Array]
SinCos = Callable[[Array], _Pair]


def _fit_in_square(function: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    """Near-minimax coefficients, in x², of an even function on [-π, π]."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda square: function(np.sqrt(square)), degree, domain=[0, np.pi**2]
    )
    # Both functions are 1 at zero. Saying so exactly keeps small angles accurate.
    return [1.0, *series.convert(kind=np.polynomial.Polynomial).coef[1:].tolist()]


# The degrees, in x², from which rounding would swallow a further term: the errors are then 2e-14 in
# double precision, and 4e-7 in single.
_DEGREES = {"float64": 9, "float32": 6}
_SINC = {kind: _fit_in_square(lambda x: np.sin(x) / x, n) for kind, n in _DEGREES.items()}
_COS = {kind: _fit_in_square(np.cos, n) for kind, n in _DEGREES.items()}


def _horner(coefficients: list[float], x: Array) -> Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def wrap(angle: Array) -> Array:
    """The same angle, in [-π, π]."""
    # Unlike `jnp.rint`, this is no call of its own, which XLA might leave unvectorised.
    turns = lax.round(lax.stop_gradient(angle) * (1 / TURN), lax.RoundingMethod.TO_NEAREST_EVEN)
    return angle - TURN * turns


def with_exact_derivative(sine_and_cosine: SinCos) -> SinCos:
    """Differentiate by swapping sine and cosine, and not through the way that they are computed."""
    function = jax.custom_jvp(sine_and_cosine)

    @function.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
        (sin, cos), (change,) = function(*primals), tangents
        return (sin, cos), (cos * change, -sin * change)

    return function


@with_exact_derivative
def sincos(angle: Array) -> tuple[Array, Array]:
    """Sine and cosine, to 2e-14 plus the rounding of the angle."""
    x = wrap(angle)
    square, kind = x * x, x.dtype.name
    return x * _horner(_SINC[kind], square), _horner(_COS[kind], square)
