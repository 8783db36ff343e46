"""Find the parameters with the least sum of squared residuals, and check that it is a minimum.

The cost is Σ w_i² (ω_i(x) − measured ω_i)², where x, called `logs`, holds the logarithm of each
parameter over its starting value. SciPy's `least_squares` does every descent. This file chooses
where the descents start, since the cost is flat where the engine stalls and often has two minima.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import least_squares, lsq_linear

from .prediction import Jacobian, Logs, PerPoint, Prediction, Predictor
from .uncertainty import NEGLIGIBLE_EFFECT

# A parameter may move by a factor of 1,000. A value that is off by more is a slip in the units.
RANGE = float(np.log(1e3))
# The theory is good to about 1%, so its first guess leaves alone a parameter with less effect.
_THEORY_ERROR = 1e-2
# A search has arrived once the Gauss-Newton step that remains is this many standard errors long.
_REMAINING_STEP = 0.1
# SciPy stops at these changes of the cost and the logs, far below any that data could resolve.
_LEAST_CHANGE = 1e-8
# The first step is short, since a long one may stall the engine at every measured point.
_FIRST_RADIUS = 0.1
_MOST_EVALUATIONS = 100  # One descent may take this many. Most take fewer than 15.
_MOST_ROUNDS = 3  # The search for other minima is repeated from the best one at most this often.
# Other minima are looked for at these distances, from 0.8% to a factor e. Behind a ridge the cost
# falls for about as far as it rose, so distances that double cannot skip the falling slope.
_DISTANCES = 2.0 ** np.arange(-7, 1)
# Those trial runs get a tenth of the usual budget of time steps, or four times the steps that a
# typical point took at the minimum if that is more. Only points near stall need the full budget.
_LOOK_BUDGET, _LOOK_FACTOR = 30_000, 4


class Minimum(NamedTuple):
    """Where a descent ended."""

    logs: Logs
    cost: float  # the sum of the squared residuals
    at_limit: Bool[np.ndarray, " parameter"]


class LeastSquares:
    """The weighted residuals of a predictor. `upper` holds the largest logs that are allowed."""

    def __init__(
        self, predictor: Predictor, measured: PerPoint, weights: PerPoint, upper: Logs
    ) -> None:
        self._predictor, self._measured, self._weights = predictor, measured, weights
        self._lower, self._upper = np.full(len(upper), -RANGE), upper
        self._freedom = len(measured) - len(upper)
        self.size = float(np.linalg.norm(weights * measured))
        # A faint penalty on moving keeps a parameter in place if the data do not determine it.
        self._pull = NEGLIGIBLE_EFFECT * self.size

    def residuals(self, logs: Logs) -> PerPoint:
        return self._weights * (self._predictor.simulated(logs).omega - self._measured)

    def jacobian(self, logs: Logs) -> Jacobian:
        return self._weights[:, None] * self._predictor.jacobian(logs)

    def cost(self, logs: Logs) -> float:
        """The sum of the squared residuals; infinite where the model fails."""
        return float(np.nan_to_num(np.sum(self.residuals(logs) ** 2), nan=np.inf))

    def variance(self, minimum: Minimum) -> float:
        """The variance of a residual. The simulation's own error is its lower limit."""
        return max(minimum.cost, (self._predictor.rtol * self.size) ** 2) / self._freedom

    def minima(self) -> list[Minimum]:
        """Local minima, the lowest first.

        There are often two. The speed feels an imbalance between the gas's pressure and the air's
        through its square, so a parameter that shifts the balance fits on either side of it.
        """
        first = min(self._by_theory(), np.zeros_like(self._upper), key=self.cost)
        found = [self._descend(first)]
        for _ in range(_MOST_ROUNDS):
            best = found[0]
            found += [self._descend(start) for start in self._other_basins(best)]
            found.sort(key=lambda minimum: minimum.cost)
            if not found[0].cost < best.cost - self._negligible_gain(found[0]):
                break
        return found

    def is_stationary(self, minimum: Minimum) -> bool:
        """Whether the derivatives promise no gain. SciPy also stops if its steps are just short."""
        logs = minimum.logs
        _, gain = self._gauss_newton(logs, self.residuals(logs), self.jacobian(logs))
        return gain <= self._negligible_gain(minimum)

    def _negligible_gain(self, minimum: Minimum) -> float:
        if not np.isfinite(minimum.cost):
            return 0.0
        noise = self._predictor.rtol * self.size
        return _REMAINING_STEP**2 * self.variance(minimum) + noise**2

    def _by_theory(self) -> Logs:
        """A first guess from the smooth theory, since a stalled engine has no slope to follow."""

        def residuals(logs: Logs) -> Float[np.ndarray, " residual"]:
            gaps = self._weights * (self._predictor.quasilinear(logs) - self._measured)
            return np.append(gaps[self._measured != 0] / self.size, _THEORY_ERROR * logs)

        bounds = self._lower, self._upper
        return least_squares(
            residuals, np.zeros_like(self._upper), bounds=bounds, method="dogbox"
        ).x

    def _descend(self, start: Logs) -> Minimum:
        if not np.isfinite(self.cost(start)):
            return Minimum(start, np.inf, np.zeros(len(start), bool))
        # SciPy takes its first trust radius, and the scale of a short step, from the size of the
        # starting point. So it is given variables that start at that radius.
        origin, pull = start - _FIRST_RADIUS, self._pull * np.eye(len(start))
        found = least_squares(
            lambda x: np.append(self.residuals(origin + x), pull @ (x - _FIRST_RADIUS)),
            np.full_like(start, _FIRST_RADIUS),
            lambda x: np.vstack([self.jacobian(origin + x), pull]),
            bounds=(self._lower - start + _FIRST_RADIUS, self._upper - start + _FIRST_RADIUS),
            method="dogbox",
            ftol=_LEAST_CHANGE,
            xtol=_LEAST_CHANGE,
            gtol=None,  # This test is absolute, so a parameter of small effect would pass at once.
            max_nfev=_MOST_EVALUATIONS,
        )
        logs = np.clip(origin + found.x, self._lower, self._upper)
        return Minimum(logs, self.cost(logs), found.active_mask != 0)

    def _gauss_newton(
        self, logs: Logs, residuals: PerPoint, jacobian: Jacobian
    ) -> tuple[Logs, float]:
        """The best step of at most a factor e if the model were linear, and the cost it saves."""
        step = lsq_linear(
            np.vstack([jacobian / self._pull, np.eye(len(logs))]),
            np.append(-residuals / self._pull, np.zeros_like(logs)),
            bounds=(np.maximum(self._lower - logs, -1), np.minimum(self._upper - logs, 1)),
            method="bvls",
        ).x
        return step, float(np.sum(residuals**2) - np.sum((residuals + jacobian @ step) ** 2))

    def _other_basins(self, minimum: Minimum) -> Iterator[Logs]:
        """Walk both ways along each parameter, and yield the first point past each ridge."""
        there = self._predictor.simulated(minimum.logs)
        budget = max(_LOOK_BUDGET, _LOOK_FACTOR * int(np.median(there.steps)))
        for direction in np.vstack([sign * np.eye(len(minimum.logs)) for sign in (-1, 1)]):
            leads_away = False
            for distance in _DISTANCES:
                logs = minimum.logs + distance * direction
                if (logs < self._lower).any() or (logs > self._upper).any():
                    break
                model = self._predictor.simulated(logs, budget)
                if 2 * _turning(model) < _turning(there):
                    break  # further on it only stalls more
                if not _turning(model) or np.isnan(model.omega).any():
                    continue
                residuals = self._weights * (model.omega - self._measured)
                jacobian = (self._weights[:, None] * model.jacobian)[~model.unsettled]
                step, _ = self._gauss_newton(logs, residuals[~model.unsettled], jacobian)
                led_away = leads_away
                leads_away = (
                    step @ direction > _LEAST_CHANGE
                    or residuals @ residuals < minimum.cost - self._negligible_gain(minimum)
                )
                if leads_away and not led_away:
                    yield logs


def _turning(model: Prediction) -> int:
    """At how many points the model is known to turn."""
    return int(np.sum(model.converged & (model.omega != 0)))
