"""Lyapunov exponents as columns of a sweep, and as a dataset of their own."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from ...model.dynamics import Batch
from ...model.starts import given
from ...model.state import State
from ...runtime.devices import Processor
from ...runtime.progress import waiting
from ...solve.exponents.lanes import answer_on
from ...solve.exponents.tracking import Question
from ...solve.lyapunov import USUAL_BUDGET, USUAL_RTOL, Spectrum
from ..members.family import Family
from . import dataset
from .columns import Columns, for_each_member

if TYPE_CHECKING:
    import xarray as xr

# The field of a `Spectrum` that holds each result.
_FIELDS = {
    "lyapunov": "exponents",
    "lyapunov_error": "error",
    "lyapunov_converged": "converged",
    "chaotic": "chaotic",
}


def spectrum_columns(batch: Batch, ended: State, count: int, processor: Processor) -> Columns:
    """The exponents of the motions that some members have reached."""
    rtol, budget = np.full(1, USUAL_RTOL), np.full(1, USUAL_BUDGET)
    question = Question(batch.replace(observer=None), given(ended), rtol, budget, count)
    with waiting("lyapunov", progress=False):  # the sweep reports its own progress
        found = answer_on(processor, for_each_member(question, batch.members))
    return {name: getattr(found, field) for name, field in _FIELDS.items()}


def of_spectrum(
    found: Spectrum,
    family: Family,
    sizes: dict[str, int],
    coords: dict | None = None,
    **settings: object,
) -> "xr.Dataset":
    """Spectra in a family's units. `sizes` names the axes that `vmap` has added."""
    (_, units), found = family.system(), jax.device_get(found)
    arrays = {name: getattr(found, field) for name, field in _FIELDS.items()}
    arrays |= {"omega": found.omega, "steps": found.steps}
    variables = dataset.result_variables(dataset.in_user_units(arrays, units), tuple(sizes), family)
    variables["converged"] = variables.pop("lyapunov_converged")
    followed = {"time": (found.time * units.of("time"), "time followed", "time")}
    variables |= dataset.described_variables(followed, tuple(sizes), family)
    return dataset.assemble("lyapunov", variables, coords or {}, family, settings)
