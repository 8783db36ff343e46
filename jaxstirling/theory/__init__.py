"""Closed forms: the quasilinear relations, their optima, and the driven pendulum."""

from .pendulum import PendulumTransitions as PendulumTransitions
from .pendulum import pendulum_transitions
from .quasilinear import OBJECTIVES as OBJECTIVES
from .quasilinear import Coefficients as Coefficients
from .quasilinear import PowerSplit as PowerSplit
from .quasilinear import (
    coefficients,
    efficiency,
    efficiency_at_max_power,
    fluxes,
    heat,
    locking_gain,
    max_efficiency,
    max_power,
    mean_speeds,
    optimal_total_load,
    power,
    power_split,
    response_matrix,
    synchronized_speed,
)

__all__ = [
    "coefficients",
    "efficiency",
    "efficiency_at_max_power",
    "fluxes",
    "heat",
    "locking_gain",
    "max_efficiency",
    "max_power",
    "mean_speeds",
    "optimal_total_load",
    "pendulum_transitions",
    "power",
    "power_split",
    "response_matrix",
    "synchronized_speed",
]
