"""The efficiency or power of a batch of runs, scaled for an optimiser."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import theory
from ..ensemble.chunks import evaluate
from ..ensemble.family import Family
from ..ensemble.grid import in_units
from ..ensemble.kernel import Columns, Settings
from ..model.checks import InputError
from ..model.engine import show
from ..model.starts import Start, given, resolve_start
from ..model.system import State, System
from ..solve.average import average
from ..solve.verdict import Regime
from .ascent import Sample

_FEW_ENGINES = 8  # up to here one tangent per load is quicker than reverse mode


def _loss(objective: str, point: Any, context: Any) -> Any:
    """The scaled objective, negated, as a JAX function for optimisers that search along a line."""
    system, state, scale, worth, rtol = context
    result = average(eqx.tree_at(lambda s: s.loads, system, point * scale), state, rtol)
    return jnp.where(
        result.regime < Regime.STALLED.value, -getattr(result, objective) / worth, jnp.inf
    )


LOSSES = {objective: functools.partial(_loss, objective) for objective in theory.OBJECTIVES}


class Problem:
    """The objective of each run, as a function of its scaled loads."""

    scale: float  # a typical stall load, in the user's units
    worth: np.ndarray  # each run's typical objective, dimensionless
    branch: Columns  # the results at the first guesses

    def __init__(
        self, family: Family, objective: str, couplings: np.ndarray, settings: Settings
    ) -> None:
        self.family, self.objective, self.settings = (
            family,
            objective,
            dataclasses.replace(settings, gradients=("load",)),
        )
        self.system, self.units = family.system()
        self.couplings = couplings / self.units.torque
        self.unit = self.units.of("power" if objective == "power" else "")
        self.free = np.broadcast_to(self.system.engine.free_speed(0.0), family.engines)
        self.drive = self.free * np.asarray(self.system.engine.damping(0.0))
        self.direction = np.sign(self.drive)
        if not self.drive.any():
            raise InputError(
                "the engines cannot turn without a temperature difference, but delta_t is 0"
            )

    def first_sample(self, points: np.ndarray, start: Start) -> Sample:
        every = np.ones(len(points), bool)
        self.branch = self._evaluate(points, in_units(start, self.units), every)
        power = np.sum(self.drive * self.free) / 4
        self.worth = power / (abs(self.branch["heat"]) if self.objective == "efficiency" else every)
        sample = self._sample(points, self.branch)
        if (sample.fault != "").all():
            unsettled = (sample.fault == "unsettled motion").all()
            raise InputError(
                "the motion at the starting loads did not converge; raise max_steps, or start "
                "elsewhere"
                if unsettled
                else (
                    "an engine cannot turn at the starting loads, "
                    f"{show(points[0] * self.scale)}: it stalls or "
                    "runs backwards. Lower the loads or their lower bound, or raise delta_t."
                )
            )
        return sample

    def sample(self, points: np.ndarray, here: Sample, wanted: np.ndarray) -> Sample:
        """The objective at new points, each reached from the state in which `here` ended."""
        start = given(State(*(part[wanted].T for part in here.extra)))
        columns = {name: column.copy() for name, column in self.branch.items()}
        for name, column in self._evaluate(points, start, wanted).items():
            columns[name][..., wanted] = column
        return self._sample(points, columns)

    def _sample(self, points: np.ndarray, columns: Columns) -> Sample:
        value = columns[self.objective] / self.worth
        # Times N, a step of 1/8 of the gradient lands on the top of the quasilinear parabola.
        slope = columns[f"d_{self.objective}_d_load"] * self.scale / self.units.torque / self.worth
        gradient = self.family.engines * slope.T
        # Uncoupled engines have no branches: they pass through equal speeds freely.
        regrouped = (columns["cluster"] != self.branch["cluster"]).any(0) & (self.couplings != 0)
        backwards = (self.direction @ np.nan_to_num(columns["omega"])) < 0
        fault = np.select(
            [
                # An engine that falls out of lock may well go on to stall.
                regrouped & (self.branch["regime"] == Regime.LOCKED),
                (columns["regime"] >= Regime.STALLED) | backwards,
                regrouped,
                ~columns["converged"] | ~np.isfinite(gradient).all(1),
            ],
            ["edge of locking", "edge of stalling", "edge of locking", "unsettled motion"],
            "",
        ).astype(object)
        noise = np.nan_to_num(columns["error"] * abs(value)) + 1e-14
        state = State(columns["final_theta"].T, columns["final_omega"].T)
        return Sample(
            points,
            np.nan_to_num(value),
            noise,
            np.nan_to_num(gradient),
            4 * columns["gradient_error"],
            fault,
            state,
        )

    def _evaluate(self, points: np.ndarray, start: Start, wanted: np.ndarray) -> Columns:
        batch, _ = self.family.batch({}, int(wanted.sum()))
        batch = batch._replace(
            loads=points[wanted].T * self.scale / self.units.torque,
            coupling=self.couplings[None, wanted],
        )
        if batch.engines <= _FEW_ENGINES:
            return evaluate(batch, start, self.settings)
        # For many engines, reverse mode through each run's locked orbit is far cheaper.
        columns = evaluate(batch, start, dataclasses.replace(self.settings, gradients=()))
        states = jax.device_get(resolve_start(batch, start))
        slopes = np.full_like(batch.loads, np.nan)
        for run in np.flatnonzero(columns["converged"] & (columns["regime"] < Regime.STALLED)):
            coupling = batch.coupling[0, run]
            system = eqx.tree_at(lambda s: s.coupling, self.system, coupling)
            context = (
                system,
                State(*(part[:, run] for part in states)),
                1.0,
                -1.0,
                self.settings.rtol,
            )
            slopes[:, run] = jax.grad(LOSSES[self.objective])(batch.loads[:, run], context)
        return columns | {
            f"d_{self.objective}_d_load": slopes,
            "gradient_error": 10 * columns["error"],
        }

    def context(self, here: Sample) -> tuple[System, State, Any, Any, Any]:
        """The arguments of `_loss` for every run."""
        runs = len(self.couplings)
        system = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (runs, *np.shape(leaf))), self.system
        )
        scale, rtol = np.full((2, runs), [[self.scale / self.units.torque], [self.settings.rtol]])
        return (
            eqx.tree_at(lambda s: s.coupling, system, self.couplings),
            here.extra,
            scale,
            self.worth,
            rtol,
        )

    def formula(self) -> tuple[float, float]:
        """The quasilinear theory's best total load and value, in the user's units."""
        if self.family.model == "lag":
            return np.nan, np.nan
        total, value = _formula(self.system, self.objective)
        return float(total * self.units.torque), float(value * self.unit)


@functools.partial(jax.jit, static_argnums=1)
def _formula(system: System, objective: str) -> tuple[Any, Any]:
    engines = len(system.loads)
    total = theory.optimal_total_load(system.engine, engines, objective)
    shared = System(jnp.full(engines, total / engines), engine=system.engine)
    return total, getattr(theory, objective)(shared)
