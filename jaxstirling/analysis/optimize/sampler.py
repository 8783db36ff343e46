"""The objective as the ascent sees it: scaled, followed along a branch, and judged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._checks import InputError
from ...model.show import show
from ...model.state import State
from ...solve.averaging.regime import Regime
from ..regimes import turns
from .ascent import Reasons, Sample
from .constraints import Limits
from .objective import Evaluation, Objective
from .scaling import scaling_of, stall_torques
from .unknowns import Parameters, Points, Runs, of_runs

_ROUNDING = 1e-14  # relative, of an objective that is summed over a few dozen terms
# A speed is predicted to change by at most this share, because its derivative grows without bound
# next to a bifurcation.
_LARGEST_PREDICTION = 0.5

EDGE_OF_LOCKING, EDGE_OF_STALLING = "edge of locking", "edge of stalling"
EDGE_OF_STABILITY, EDGE_OF_MODEL = "edge of stability", "edge of the model"
UNSETTLED, UNDEFINED = "unsettled motion", "undefined objective"

_CANNOT_BEGIN = {
    UNSETTLED: "the motion at the first guess, {}, did not converge; raise max_steps, or start "
    "elsewhere",
    EDGE_OF_STABILITY: "the motion at the first guess, {}, is unstable or chaotic, so it has no "
    "gradient; make the engines differ a little, or start elsewhere",
    UNDEFINED: "the objective or its gradient is not finite at the first guess, {}",
}
_CANNOT_TURN = (
    "an engine cannot turn at the first guess, {}: it stalls or runs backwards. Lower the loads or "
    "their lower bound, or raise delta_t."
)


class Context(NamedTuple):
    """A sample in the user's units."""

    parameters: Parameters
    evaluation: Evaluation


class Sampler:
    """Samples of an objective, each reached from the state in which the last one ended."""

    def __init__(
        self, objective: Objective, guesses: Parameters, limits: Limits, keep_branch: bool
    ) -> None:
        self.objective, self.variables = objective, objective.variables
        self._guesses, self._limits, self._keep_branch = guesses, limits, keep_branch
        variables, family = self.variables, self.variables.family
        ends = limits.lower.min(0), limits.upper.max(0)
        self.scaling = scaling_of(
            variables, variables.gather(guesses)[0], *ends, bool(limits.together.any())
        )
        # One engine's own parameter moves only that engine's share of the objective.
        self._shares = np.array(
            [1 if index is None else 1 / family.engines for _, index in variables.entries]
        )
        self._sense = np.sign(stall_torques(family))

    def first(self, start: str | State) -> Sample:
        """The objective at the first guesses, from the user's start."""
        values = self.variables.gather(self._guesses)
        found = self.objective.evaluate(self._guesses, start)
        sample = self._sample(self.scaling.point(values), self._guesses, found, found)
        if (sample.fault != "").all():
            named = self.variables.named(values[0])
            shown = ", ".join(f"{name}={show(np.asarray(x))}" for name, x in named.items())
            raise InputError(_CANNOT_BEGIN.get(sample.fault[0], _CANNOT_TURN).format(shown))
        return sample

    def after(self, points: Points, here: Sample, wanted: Runs) -> Sample:
        """The objective of the `wanted` runs at new points. The others keep their last."""
        # Scaling and back may carry a value past its bound by rounding.
        values = np.clip(self.scaling.values(points), self._limits.lower, self._limits.upper)
        parameters, before = self.variables.scatter(values, self._guesses), here.context.evaluation
        step = values - self.variables.gather(here.context.parameters)
        state = jax.tree.map(lambda part: part[wanted], _predicted(before, step))

        def filled(everyone: np.ndarray, these: np.ndarray) -> np.ndarray:
            everyone = everyone.copy()
            everyone[wanted] = these
            return everyone

        found = self.objective.evaluate(of_runs(parameters, wanted), state)
        return self._sample(points, parameters, jax.tree.map(filled, before, found), before)

    def traced(self, point: Float[Array, " variable"], context: Context) -> Float[Array, ""]:
        """One run's objective as a JAX function, for optimisers that search along a line."""
        parameters = self.variables.scatter(self.scaling.values(point), context.parameters)
        value, result = self.objective.at(parameters, context.evaluation.final_state)
        return jnp.where(turns(result.regime) & result.converged, value, -jnp.inf)

    def _sample(
        self, points: Points, parameters: Parameters, found: Evaluation, before: Evaluation
    ) -> Sample:
        def finite(values: np.ndarray) -> np.ndarray:
            return np.where(np.isfinite(values), values, 0)

        # Uncoupled engines have no branches: they pass through equal speeds freely.
        regrouped = (found.cluster != before.cluster).any(1) & (parameters["coupling"] != 0)
        value, size = finite(found.value), finite(found.size)
        return Sample(
            point=points,
            value=value,
            noise=finite(found.error) * size + _ROUNDING * abs(value),
            gradient=finite(found.gradient) * self.scaling.slope(points),
            error=finite(found.error),
            gradient_error=finite(found.gradient_error),
            size=size[:, None] * self._shares,
            fault=self._fault(found, before, regrouped & self._keep_branch),
            edge=np.where(regrouped, EDGE_OF_LOCKING, "").astype(object),
            context=Context(parameters, found),
        )

    def _fault(self, found: Evaluation, before: Evaluation, left_branch: Runs) -> Reasons:
        backwards = np.nan_to_num(found.omega) @ self._sense < 0
        # A derivative is NaN if it has not settled. On a locked orbit it always settles, so there
        # a NaN comes from the objective itself.
        has_gradient = np.isfinite(found.gradient).all(1)
        conditions, reasons = zip(
            (found.regime == Regime.FAILED, EDGE_OF_MODEL),
            # An engine that falls out of lock may well go on to stall.
            (left_branch & (before.regime == Regime.LOCKED), EDGE_OF_LOCKING),
            (~turns(found.regime) | backwards, EDGE_OF_STALLING),
            (left_branch, EDGE_OF_LOCKING),
            (found.unstable, EDGE_OF_STABILITY),
            (~found.converged, UNSETTLED),
            (~np.isfinite(found.value), UNDEFINED),
            (~has_gradient & (found.regime == Regime.LOCKED), UNDEFINED),
            (~has_gradient, UNSETTLED),
            strict=True,
        )
        return np.select(conditions, reasons, "").astype(object)


def _predicted(before: Evaluation, step: Points) -> State:
    """The last state, with its speeds moved to where the step is expected to take them.

    Starting there shortens the transient, and imitates a slow change of the parameters.
    """
    change = np.einsum("rev,rv->re", np.nan_to_num(before.speed_gradient), step)
    most = _LARGEST_PREDICTION * abs(before.omega)
    return before.final_state._replace(
        omega=before.final_state.omega + np.clip(change, -most, most)
    )
