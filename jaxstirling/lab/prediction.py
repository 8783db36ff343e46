"""A rig's speeds at the measured conditions, with their derivatives by its parameters.

The solver differentiates the dimensionless speed ω by the dimensionless parameters q. A rig's
parameter p moves several of those, and also the unit of speed u, so the chain rule gives

    d(u ω)/d ln p = u Σ_q (∂ω/∂q) (dq/d ln p) + ω du/d ln p.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from .._checks import InputError
from ..analysis.host import computed
from ..ensemble.backends.local import evaluate
from ..ensemble.members.derivatives import derivatives_of
from ..ensemble.members.family import family_of
from ..model.arrays import Parameter
from ..model.coupling_laws import SINE
from ..model.dynamics import Batch
from ..model.starts import given, running_start
from ..solve.averaging.regime import Regime
from ..solve.options import Options
from .measurements import Measurements
from .rig import Rig

Logs: TypeAlias = Float[np.ndarray, " parameter"]
PerPoint: TypeAlias = Float[np.ndarray, " point"]
Jacobian: TypeAlias = Float[np.ndarray, "point parameter"]


class Prediction(NamedTuple):
    """The model at each measured point."""

    omega: PerPoint
    jacobian: Jacobian  # NaN where a derivative did not settle
    converged: Bool[np.ndarray, " point"]
    steps: Int[np.ndarray, " point"]

    @property
    def unsettled(self) -> Bool[np.ndarray, " point"]:
        return np.isnan(self.jacobian).any(1)


class Predictor:
    """One lone engine for each measured point, as a function of `logs`.

    Those are the logarithms of the named parameters over their values in the rig.
    """

    def __init__(self, rig: Rig, data: Measurements, names: list[str], rtol: float) -> None:
        self.rtol, self._names, self._points = rtol, tuple(names), len(data.delta_t)
        self._family = family_of(rig.replace(loads=None, network=None, coupling_law=SINE.name))
        self.starting = np.array([value_of(rig, name) for name in names])
        load = value_of(rig, "load") if data.load is None else data.load
        self._conditions = {"delta_t": data.delta_t, "load": load, "coupling": 0.0}
        # A search asks for the speeds and for their Jacobian in separate calls.
        self._known: dict[tuple[bytes, int], Prediction] = {}

    def quasilinear(self, logs: Logs) -> PerPoint:
        """The speeds that evenly turning cranks would have."""
        batch, units = self._family.batch(self._values(logs), self._points)
        return computed(Batch.free_speed, batch).ravel() * units.speed

    def simulated(self, logs: Logs, max_steps: int = 0) -> Prediction:
        """The speeds of running engines. With `max_steps` 0 the solver chooses the budget."""
        if (key := (logs.tobytes(), max_steps)) not in self._known:
            self._known[key] = self._simulate(logs, max_steps)
        return self._known[key]

    def jacobian(self, logs: Logs) -> Jacobian:
        """The derivatives of the speeds. Finite differences stand in where they did not settle."""
        here = self.simulated(logs)
        if not here.unsettled.any():
            return here.jacobian
        # This step balances the speeds' error against their curvature. It goes down, since no
        # parameter has a lower limit in its logarithm.
        step = self.rtol**0.5
        below = [self.simulated(logs - step * unit).omega for unit in np.eye(len(logs))]
        differences = (here.omega[:, None] - np.transpose(below)) / step
        # Where the model fails a step away there is no slope, and the point cannot steer.
        return np.where(np.isnan(here.jacobian), np.nan_to_num(differences), here.jacobian)

    def _values(self, logs: Logs) -> dict[str, Parameter]:
        return self._conditions | dict(zip(self._names, self.starting * np.exp(logs), strict=True))

    def _simulate(self, logs: Logs, max_steps: int) -> Prediction:
        values = self._values(logs)
        _, units = self._family.batch(values, self._points)
        by = derivatives_of(self._family, values, self._points, self._names)
        # Differentiating by every q lets one compiled program serve every choice of parameters.
        options = Options(self.rtol, max_steps, gradients=tuple(by.batch.parameters()))
        columns = evaluate(by.batch, given(computed(running_start, by.batch)), options)
        (omega,) = columns["omega"]
        # An engine at rest stays at rest under a small change, whatever its tangents do.
        at_rest = columns["regime"] == Regime.STALLED
        slopes = by.unit_changes.speed * omega
        for name, rates in by.gradients.directions.items():
            rate, slope = rates[:, 0], columns[f"d_omega_d_{name}"].ravel()
            slopes += units.speed * np.where(at_rest | (rate == 0), 0, rate * slope)
        # So far each slope is per step along its direction, and a step adds `by.steps` to p.
        jacobian = (slopes / by.steps).T * self.starting * np.exp(logs)
        return Prediction(omega * units.speed, jacobian, columns["converged"], columns["steps"])


def value_of(rig: Rig, name: str) -> float:
    """A parameter of a rig. Its "load" is the one that all its engines share."""
    if name != "load":
        return rig.parameters()[name]
    if rig.loads is None:
        return 0.0
    if len(set(rig.loads)) > 1:
        raise InputError("a fit is for one engine, but the rig has several different loads")
    return rig.loads[0]
