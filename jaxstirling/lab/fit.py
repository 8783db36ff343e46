"""Fit a rig's parameters to measured speeds, by gradients through the simulation."""

import dataclasses
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..model.checks import InputError, one_of, real_axis, require, require_x64
from ..model.dynamics import Batch
from ..model.starts import running_start
from ..solve import tangents
from ..solve.derivatives import slopes_of
from ..solve.results import facts_of
from ..solve.search import Request, search
from ..solve.settings import checked_rtol
from ..solve.verdict import Regime
from .rig import UNITS, Rig, parameter_names, scaled

_DEFAULT = {"lag": ("swing", "lag"), "conductance": ("friction",)}
_REACH = np.log(1e3)  # how far a parameter may move from its starting value


@dataclasses.dataclass(frozen=True, eq=False)
class Measurements:
    """One engine's measured speeds, in SI units.

    Attributes:
        delta_t: Temperature differences, K.
        speed: Mean speeds, rad/s, with their sign.
        sd: The speeds' standard deviations, rad/s.
        load: Load torques, N m. Without them the rig's load applies.
    """

    delta_t: Any
    speed: Any
    sd: Any = None
    load: Any = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None or name in ("delta_t", "speed"):
                object.__setattr__(self, name, real_axis(name, value))
                if len(value) != len(self.delta_t):
                    raise InputError(
                        f"{name} has {len(value)} values, but delta_t has {len(self.delta_t)}"
                    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted rig. Printing it gives a report.

    Attributes:
        rig: The rig with the fitted values.
        values: The fitted values by name, in SI units.
        uncertainties: Their standard errors; infinite where the data do not fix a value.
        correlation: Their correlation matrix.
        measurements: The data.
        speed: The model's speed at each measurement, rad/s.
        rms: The root mean square of the residuals, rad/s.
        converged: Whether the search ended at a minimum, with every simulation converged.
        warnings: Reasons for caution.
    """

    rig: Rig
    values: dict[str, float]
    uncertainties: dict[str, float]
    correlation: np.ndarray
    measurements: Measurements
    speed: np.ndarray
    rms: float
    converged: bool
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [
            f"Fit to {len(self.speed)} points: RMS residual {self.rms / (2 * np.pi):.4g} Hz "
            f"({self.rms:.4g} rad/s)"
        ]
        for name, value in self.values.items():
            unit = "" if UNITS[name] == "1" else f" {UNITS[name]}"
            lines.append(f"  {name} = {value:.5g} +/- {self.uncertainties[name]:.2g}{unit}")
        return "\n".join(lines)


class _Model:
    """Speeds at the measured conditions, against each parameter's log(value / starting value)."""

    def __init__(self, rig: Rig, data: Measurements, names: list[str], rtol: float) -> None:
        self.rtol, self.size = rtol, len(data.speed)
        if data.load is None and rig.loads is not None and len(set(rig.loads)) > 1:
            raise InputError("a fit is for one engine, but the rig has several different loads")
        load = data.load if data.load is not None else 0.0 if rig.loads is None else rig.loads[0]

        def inputs(logs: Any) -> tuple[Batch, Any]:
            si = rig.parameters() | {"delta_t": data.delta_t}
            si |= {name: si[name] * jnp.exp(log) for name, log in zip(names, logs, strict=True)}
            engine, units = scaled(rig.model, si)
            batch = Batch(load / units.torque, 0.0, engine, None)
            return batch.map(
                lambda leaf: jnp.broadcast_to(leaf, (1, self.size))
            ), units.speed * jnp.ones(self.size)

        def quasilinear(logs: Any) -> Any:
            batch, unit = inputs(logs)
            return batch.engine.free_speed(batch.loads)[0] * unit

        self.quasilinear = jax.jit(quasilinear)
        self._inputs = jax.jit(lambda logs: (inputs(logs), jax.jacfwd(inputs)(logs)))
        self._latest: tuple[bytes, Any] = (b"", None)

    def __call__(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Speeds, their Jacobian, and which of them converged."""
        if self._latest[0] != logs.tobytes():
            (batch, unit), (batch_slopes, unit_slopes) = jax.device_get(self._inputs(logs))
            omega, slopes, converged = self._simulate(batch)
            chain = np.concatenate(jax.tree.leaves(batch_slopes))
            jacobian = (
                unit[:, None] * np.einsum("lm,lmp->mp", slopes, chain)
                + omega[:, None] * unit_slopes
            )
            self._latest = logs.tobytes(), (omega * unit, jacobian, converged)
        return self._latest[1]

    def _simulate(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        every = np.ones(self.size, bool)
        request = Request(running_start(batch), self.rtol * every, 0 * every, every)  # type: ignore[arg-type]
        directions = tangents.unit_directions(batch, [True] * len(jax.tree.leaves(batch)))
        outcome = search(batch, request, directions, None)
        facts, slopes = jax.device_get(_read(outcome, request.rtol))
        turning = facts.regime == Regime.LOCKED
        omega = np.where(turning, np.asarray(outcome.estimate.means)[0, 0], 0)
        omega[facts.regime == Regime.FAILED] = np.nan
        return omega, np.where(turning, np.nan_to_num(slopes[:, 0]), 0), facts.error <= self.rtol


@jax.jit
def _read(outcome: Any, rtol: Any) -> Any:
    return facts_of(outcome), slopes_of(outcome, rtol)


def fit(
    rig: Rig,
    measurements: Measurements,
    parameters: Sequence[str] | None = None,
    *,
    weighted: bool = False,
    rtol: float = 1e-6,
) -> Fit:
    """Fit some of a rig's parameters, by least squares on the speed of a running engine.

    Args:
        rig: The model, the fixed values and the starting values.
        measurements: From `load_measurements`, or built from arrays.
        parameters: The names to fit. The default is swing and lag, or friction.
        weighted: Divide each residual by its standard deviation.
        rtol: As for `average`.
    """
    from scipy.optimize import least_squares

    require_x64()
    names, weights = _checked(rig, measurements, parameters, weighted)
    model, measured = (
        _Model(rig, measurements, names, float(checked_rtol(rtol))),
        measurements.speed,
    )
    starts = np.array([getattr(rig, name) for name in names])
    upper = np.array([-np.log(rig.swing) + 0.0 if name == "swing" else _REACH for name in names])
    bounds = np.full(len(names), -_REACH), upper

    # A stalled engine has no gradient to follow, so the smooth theory brings the start near first.
    # The small pull toward the start holds parameters that the theory does not see.
    turning, pull = weights * (measured != 0), 1e-2 * np.linalg.norm(weights * measured)
    rough = least_squares(
        lambda logs: np.append(turning * (model.quasilinear(logs) - measured), pull * logs),
        np.zeros(len(names)),
        bounds=bounds,
        method="dogbox",
    )
    first = model(rough.x)[0]
    if not np.isfinite(first).all() or not first.any():
        raise InputError(
            "the model does not turn at the measured conditions; check the rig's values and the "
            "units and signs of the data, or fit other parameters"
        )
    found = least_squares(
        lambda logs: weights * (model(logs)[0] - measured),
        rough.x,
        lambda logs: weights[:, None] * model(logs)[1],
        bounds=bounds,
        method="dogbox",
        ftol=10 * rtol,
        xtol=rtol,
        max_nfev=60,
    )
    speed, jacobian, settled = model(found.x)
    values, misfit = starts * np.exp(found.x), np.sum(found.fun**2) / (len(measured) - len(names))
    # Stated deviations are believed, unless the residuals show them to be too small.
    spread, correlation = _uncertainty(
        weights[:, None] * jacobian, max(misfit, 1) if weighted else misfit
    )
    notes = _cautions(names, spread, correlation, measurements, speed)
    notes += [
        f"{name} ended at the limit of its range"
        for name, hit in zip(names, found.active_mask, strict=True)
        if hit
    ]
    if not found.success:
        notes.append("the search did not converge; try starting values nearer the data")
    if not settled.all():
        notes.append(f"the simulation did not converge at {np.sum(~settled)} points")
    for note in notes:
        warnings.warn(note, stacklevel=2)
    fitted = dict(zip(names, values.tolist(), strict=True))
    if "swing" in fitted:
        fitted["swing"] = min(fitted["swing"], 1.0)  # against rounding at the bound
    return Fit(
        rig=rig.replace(**fitted),
        values=fitted,
        uncertainties=dict(zip(names, (values * spread).tolist(), strict=True)),
        correlation=correlation,
        measurements=measurements,
        speed=speed,
        rms=float(np.sqrt(np.mean((speed - measured) ** 2))),
        converged=bool(found.success and settled.all()),
        warnings=tuple(notes),
    )


def _checked(rig: Any, data: Any, parameters: Any, weighted: bool) -> tuple[list[str], np.ndarray]:
    """The names to fit, and the residuals' weights."""
    if not isinstance(rig, Rig) or not isinstance(data, Measurements):
        raise InputError(
            f"fit takes a Rig and Measurements, got {type(rig).__name__} and {type(data).__name__}"
        )
    names = (
        _DEFAULT[rig.model]
        if parameters is None
        else [parameters]
        if isinstance(parameters, str)
        else parameters
    )
    names = [
        one_of("parameter to fit", name, parameter_names(rig.model))
        for name in dict.fromkeys(names)
    ]
    if not 0 < len(names) < len(data.speed):
        raise InputError(
            f"a fit needs at least one parameter, and more points than parameters; got "
            f"{len(names)} parameters and {len(data.speed)} points"
        )
    for name in names:
        require(f"the starting value of {name}", getattr(rig, name), lambda x: x > 0, "positive")
    rig._check("delta_t", data.delta_t)
    if not weighted:
        return names, np.ones(len(data.speed))
    if data.sd is None:
        raise InputError(
            "a weighted fit needs standard deviations; name their column with --sd-column"
        )
    require("each standard deviation in a weighted fit", data.sd, lambda x: x > 0, "positive")
    return names, 1 / data.sd


def _uncertainty(jacobian: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Relative standard errors and correlations. Directions below the gradients' noise are free."""
    _, singular, axes = np.linalg.svd(jacobian, full_matrices=False)
    floor = 1e-7 * max(singular[0], 1e-100)
    covariance = (axes.T / np.maximum(singular, floor) ** 2) @ axes
    size = np.sqrt(np.diag(covariance))
    free = (abs(axes[singular <= floor]) > 1e-3).any(0)
    return np.where(free, np.inf, size * np.sqrt(variance)), covariance / np.outer(size, size)


def _cautions(
    names: list[str],
    spread: np.ndarray,
    correlation: np.ndarray,
    data: Measurements,
    speed: np.ndarray,
) -> list[str]:
    notes = [
        f"the data cannot tell {names[i]} and {names[j]} apart (correlation "
        f"{correlation[i, j]:+.4f}); "
        "fix one of them, or measure under load too"
        for i, j in itertools.combinations(range(len(names)), 2)
        if abs(correlation[i, j]) > (0.98 if min(spread[i], spread[j]) > 0.1 else 0.999)
    ]
    notes += [
        f"the data do not determine {name}"
        for name, size in zip(names, spread, strict=True)
        if size > 1
    ]
    if stalled := np.sum((speed == 0) & (data.speed != 0)):
        notes.append(f"the model stalls at {stalled} points where the engine turned")
    if backward := np.sum(speed * data.speed < 0):
        notes.append(f"the model turns the other way at {backward} points; speeds need their sign")
    if data.sd is not None and data.sd.any():
        excess = np.sqrt(np.mean((speed - data.speed) ** 2) / np.mean(data.sd**2))
        if excess > 1.5:
            notes.append(
                f"the residuals are {excess:.1f} times the measurements' scatter: the model is "
                "approximate, and the uncertainties are only a guide"
            )
    return notes
