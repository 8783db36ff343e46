"""Sine and cosine as polynomials, because XLA's float64 ones do not vectorise on a CPU."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

TURN = 2 * np.pi
SinCos = Callable[[Array], tuple[Array, Array]]


def _fit_in_square(function: Callable[[Any], Any], degree: int) -> list[float]:
    """Near-minimax coefficients, in x², of an even function on [-π, π]."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda square: function(np.sqrt(square)), degree, domain=[0, np.pi**2]
    )
    # Both functions are 1 at zero. Saying so exactly keeps small angles accurate.
    return [1.0, *series.convert(kind=np.polynomial.Polynomial).coef[1:].tolist()]


_SINC = _fit_in_square(lambda x: np.sin(x) / x, 9)
_COS = _fit_in_square(np.cos, 9)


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
    def _(primals: Any, tangents: Any) -> Any:
        sin, cos = function(*primals)
        return (sin, cos), (cos * tangents[0], -sin * tangents[0])

    return function


@with_exact_derivative
def sincos(angle: Array) -> tuple[Array, Array]:
    """Sine and cosine, to 2e-14 plus the rounding of the angle."""
    x = wrap(angle)
    square = x * x
    return x * _horner(_SINC, square), _horner(_COS, square)


class Crank(NamedTuple):
    """Crank angles and speeds, with the sine and cosine that every equation needs."""

    theta: Array
    omega: Array
    sin: Array
    cos: Array

    @classmethod
    def at(cls, theta: Array, omega: Array) -> "Crank":
        return cls(theta, omega, *sincos(theta))
