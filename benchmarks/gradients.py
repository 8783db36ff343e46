"""The cost, error and memory of the efficiency's derivatives by K and the two loads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import grids, peers
from .harness import Tables, race, ratio

_STEP = 2e-8
_SAMPLE = 128  # members of a grid whose errors are measured
_POINTS = {
    "One locked pair": peers.Members(np.array([[6e-5], [8.5324e-7], [1.2799e-5]]), "locked"),
    "One drifting pair": peers.Members(np.array([[1.6e-5], [8.5324e-7], [1.2799e-5]]), "drifting"),
}


def _efficiency(means: Any, parameters: Any) -> Any:
    return (means[0] * parameters[1] + means[1] * parameters[2]) / means[2]


def _true_gradient(members: peers.Members) -> np.ndarray:
    """Fourth-order differences of long Taylor runs, of shape (parameter, member)."""
    shifts = _STEP * np.einsum("s,pd->pds", [-2, -1, 1, 2], np.eye(3))
    shifted = (members.parameters[:, None, None] + shifts[..., None]).reshape(3, -1)
    values = _efficiency(grids.reference(members._replace(parameters=shifted), 6e4, 2e5), shifted)
    return np.einsum("s,dsm->dm", [1, -8, 8, -1], values.reshape(3, 4, -1)) / (12 * _STEP)


def point_job(method: str, members: peers.Members) -> Callable[[], Any]:
    import jax

    import jaxstirling as js

    def ours(parameters: Any) -> Any:
        return js.average(js.System(parameters[1:], parameters[0]), members.start).efficiency

    def plain(parameters: Any) -> Any:
        means = peers.diffrax_means(parameters, members.initial_state()[:, 0])
        return _efficiency(means, parameters)

    point, value = jax.numpy.asarray(members.parameters[:, 0]), jax.jit(ours)
    with_gradient = jax.jit(jax.value_and_grad(plain if method == "plain" else ours))

    def differences() -> list[float]:
        float(value(point))
        shifts = _STEP * np.eye(3)
        return [(float(value(point + s)) - float(value(point - s))) / (2 * _STEP) for s in shifts]

    if method == "value":
        return lambda: jax.device_get(value(point))
    return (
        differences if method == "differences" else lambda: jax.device_get(with_gradient(point))[1]
    )


def grid_job(method: str, grid: grids.Grid) -> Callable[[], Any]:
    def gradient() -> np.ndarray:
        result = grid.sweep(gradients=True)
        by_load = result["d_efficiency_d_load"].values.reshape(-1, 2).T
        return np.vstack([result["d_efficiency_d_coupling"].values.ravel(), by_load])

    def slope(name: str, axis: np.ndarray) -> np.ndarray:
        low, high = (grid.sweep(**{name: axis + step})["efficiency"] for step in (-_STEP, _STEP))
        return (high.values - low.values).ravel() / (2 * _STEP)

    def differences() -> np.ndarray:
        grid.sweep()
        axes = {"coupling": grid.coupling, "load1": grid.load, "load2": grid.load}
        return np.array([slope(name, axis) for name, axis in axes.items()])

    return {"value": grid.sweep, "grad": gradient, "differences": differences}[method]


def many_job(method: str, engines: int) -> Callable[[], Any]:
    import jax

    import jaxstirling as js

    def efficiency(loads: Any) -> Any:
        return js.average(js.System(loads, 6e-5 / engines), "locked").efficiency

    loads = np.random.default_rng(0).uniform(0, 2e-5, engines)
    function = jax.jit(efficiency if method == "value" else jax.value_and_grad(efficiency))
    return lambda: jax.device_get(function(loads))


_METHODS = {
    "value": "the value alone",
    "grad": "value and gradient",
    "differences": "value and central differences",
    "plain": "jax.grad through diffeqsolve",
}


def _rows(timings: dict[str, Any], error_of: Callable[[Any], Any] | None) -> list[dict[str, Any]]:
    return [
        {
            "method": _METHODS[method],
            "ms": 1e3 * timing.median,
            "time over the value's": ratio(timing, timings["value"]),
            "error": error_of(timing.result) if error_of and method != "value" else "",
            "peak MiB": timing.memory,
        }
        for method, timing in timings.items()
    ]


def _point_rows(members: peers.Members, rounds: int) -> list[dict[str, Any]]:
    truth = _true_gradient(members)[:, 0]
    timings = race({method: (point_job, method, members) for method in _METHODS}, rounds)
    return _rows(timings, lambda found: float(abs(found - truth).max() / abs(truth).max()))


def _grid_rows(grid: grids.Grid, rounds: int) -> list[dict[str, Any]]:
    truth = _true_gradient(grids.subset(grid.members(), _SAMPLE))

    def quantiles(found: np.ndarray) -> str:
        gaps = abs(found[:, grids.sample(found.shape[1], _SAMPLE)] - truth)
        error = np.nan_to_num(gaps.max(0) / abs(truth).max(0), nan=np.inf)
        median, most = np.quantile(error, [0.5, 0.9], method="higher")
        return f"median {median:.0e}, 90% below {most:.0e}"

    methods = ("value", "grad", "differences")
    return _rows(race({method: (grid_job, method, grid) for method in methods}, rounds), quantiles)


def run(rounds: int) -> Tables:
    tables = {title: _point_rows(members, rounds) for title, members in _POINTS.items()}
    tables["The locked branch"] = _grid_rows(grids.LOCKED, rounds)
    tables["The standard grid"] = _grid_rows(grids.standard(), rounds)
    timings = race({method: (many_job, method, 100) for method in ("value", "grad")}, rounds)
    return tables | {"100 locked engines, by all their loads": _rows(timings, None)}
