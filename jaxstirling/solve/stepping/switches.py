"""Find the jumps and kinks of a function of the state, from the operations that it is made of.

A function can jump or have a kink only where one of its operations changes branch: a comparison
turns over, a `floor` goes up, a `maximum` changes sides. That happens where a smooth *switching
function* g(x) is zero (Hairer, Nørsett and Wanner, section II.6). Newton's method,

    x ← x − g ∇g / |∇g|²,

moves scattered states onto the surface g = 0, however narrow a region it encloses. The function is
then evaluated on both sides. That tells a jump from a kink, and both from a switch with no effect.

A function without such operations costs nothing here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...model.arrays import TINY, scattered
from ...runtime.jaxprs import Expression
from ...runtime.tracing import nested_operations, operations

# The angles in radians, and the speeds as positions between −1 and 1 in their range.
Point = Float[Array, "2 engine"]

# A jump may exist on only a part of a surface, as when a governor acts near a dead centre and below
# a set speed. So each switch gets many starts, within these limits for all switches together.
_STARTS_PER_SWITCH, _FEWEST_STARTS, _MOST_STARTS = 32, 128, 2048
# The closest that the engines of a start lie together, as a share of the whole range.
_CLOSEST = 1e-2
# Enough to reach the edge of a pulse 0.001 radians wide, to which each step halves the distance.
_NEWTON_STEPS = 16
# How far to each side of a surface the function is evaluated. It is far above the rounding of a
# point, and so small that a finite slope changes nothing across it.
_SIDE = 1e-11


def _difference(a: Array, b: Array | float = 0.0) -> list[Array]:
    return [a - b]


def _whole_number(a: Array) -> list[Array]:
    return [jnp.sin(np.pi * a)]


# Each operation's switching functions, from its arguments. Equality holds only for an instant.
_SWITCHING: dict[str, Callable[..., list[Array]]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "lt_to", "le_to"), _difference),
    **dict.fromkeys(("max", "min", "abs", "sign"), _difference),
    **dict.fromkeys(("eq", "ne", "is_finite"), lambda *_: []),
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), _whole_number),
    "round": lambda a: _whole_number(a + 0.5),
    "rem": lambda a, b: _whole_number(a / b),
    "atan2": lambda y, x: [y],
    "clamp": lambda low, x, high: [x - low, x - high],
    "searchsorted": lambda table, x: [table.reshape(-1, 1) - x.reshape(1, -1)],
}
# Within a loop or a custom derivative these cannot be located, and may hide a jump.
_DISCONTINUOUS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "atan2"}


class Breaks(NamedTuple):
    """The largest break that was found in each of a function's values."""

    jump: Float[Array, " row"]
    difference: Float[Array, " row"]  # a finite difference across a surface, which sees kinks too
    hidden: Array  # whether there is a switch that cannot be located, as that of `argmax`


def breaks(
    function: Callable[[Point], Array], engines: int, weights: np.ndarray, spacing: float
) -> Breaks:
    """Search a function of one system's state. The finite difference has `weights` at `spacing`."""
    traced = jax.make_jaxpr(function)(origin := jnp.zeros((2, engines)))
    expression, none = Expression.of(traced), jnp.zeros(traced.out_avals[0].shape)
    count, hidden = (each.size for each in jax.eval_shape(_switches, expression, origin))
    if not count:
        return Breaks(none, none, jnp.asarray(hidden > 0))
    # Reverse mode is cheaper for many engines, but JAX cannot take it through a while loop.
    gradient = jax.jacfwd if "while" in operations(traced.eqns) else jax.grad
    along = spacing * (np.arange(len(weights)) - len(weights) // 2)
    offsets = np.concatenate([along - _SIDE, along + _SIDE])[:, None, None]

    def examine(number: Array, largest: Array) -> Array:
        def level(point: Point) -> Array:
            return _switches(expression, point)[0][number % count]

        point, normal, arrived = _on_surface(level, gradient(level), _start(number, engines))
        sides = jax.vmap(function)(point[None] + offsets * normal[None]).reshape(2, len(along), -1)
        jump = abs(sides[1] - sides[0])[len(along) // 2]
        found = jnp.stack([jump, abs((weights[None, :, None] * sides).sum(1)).max(0)])
        return jnp.maximum(largest, jnp.where(arrived & ~jnp.isnan(found), found, 0))

    starts = min(max(_STARTS_PER_SWITCH * count, _FEWEST_STARTS), _MOST_STARTS)
    jump, difference = lax.fori_loop(0, starts, examine, jnp.stack([none, none]))
    return Breaks(jump, difference, jnp.asarray(hidden > 0))


def _switches(expression: Expression, point: Point) -> tuple[Array, Array]:
    """All switching functions at a point, and the results of the operations that have none."""
    values, levels, hidden = expression.values(point), [jnp.zeros(0)], [jnp.zeros(0)]
    for name, _, parameters, inputs, outputs, follows_point in expression.operations:
        arguments, results = ([values[slot] for slot in slots] for slots in (inputs, outputs))
        # An operation on whole numbers alone can change only when an earlier switch does.
        if not follows_point or not any(x.dtype.kind == "f" for x in arguments):
            continue
        gives_whole_numbers = any(x.dtype.kind in "biu" for x in results)
        if name == "convert_element_type" and results[0].dtype.kind not in "iu":
            continue
        if name in _SWITCHING:
            levels += _SWITCHING[name](*(x.astype(float) for x in arguments))
        elif gives_whole_numbers or nested_operations(dict(parameters)) & _DISCONTINUOUS:
            hidden += results
    first, second = ([x.astype(float).ravel() for x in each] for each in (levels, hidden))
    return jnp.concatenate(first), jnp.concatenate(second)


def _start(number: Array, engines: int) -> Point:
    """A scattered point. In half of them the engines are nearly in step, as locked ones are."""
    drawn = scattered(number, (2, engines + 2))
    own, common, closeness = drawn[:, 2:], drawn[:, :1], drawn[0, 1]
    spread = _CLOSEST ** jnp.maximum(closeness, 0)
    return np.array([[np.pi], [1.0]]) * (spread * own + (1 - spread) * common)


def _on_surface(
    level: Callable[[Point], Array], gradient_at: Callable[[Point], Point], start: Point
) -> tuple[Point, Point, Array]:
    """A nearby point at which `level` is zero, the surface's normal, and whether one was found."""
    bounds = np.array([[np.inf], [1.0]])

    def newton(_: int, state: tuple[Point, Point, Array]) -> tuple[Point, Point, Array]:
        point, _normal, _distance = state
        value, gradient = level(point), gradient_at(point)
        slope = jnp.sqrt((gradient**2).sum())
        normal, distance = gradient / (slope + TINY), value / slope
        # Beyond about a radian, the tangent says nothing about where the surface lies.
        point -= jnp.clip(jnp.nan_to_num(distance), -1, 1) * normal
        return jnp.clip(point, -bounds, bounds), normal, distance

    point, normal, distance = lax.fori_loop(0, _NEWTON_STEPS, newton, (start, start, start[0, 0]))
    return point, normal, abs(distance) < _SIDE
