"""Lyapunov exponents as columns of a sweep, and as a dataset of their own."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from ...model.arrays import NumPyOrJax
from ...model.dynamics import Batch
from ...model.starts import given
from ...model.state import State
from ...runtime.devices import Processor
from ...runtime.progress import waiting
from ...solve.exponents.lanes import answer_on
from ...solve.exponents.tracking import Question
from ...solve.lyapunov import USUAL_BUDGET, USUAL_RTOL, Spectrum
from ...solve.pool import map_members
from ..members.family import Family
from . import dataset
from .columns import Columns

if TYPE_CHECKING:
    import xarray as xr


def spectrum_columns(batch: Batch, ended: State, count: int, processor: Processor) -> Columns:
    """The exponents of the motions that some members have reached."""
    question = Question(
        batch.replace(observer=None),
        given(ended),
        np.full(1, USUAL_RTOL),
        np.full(1, USUAL_BUDGET),
        count,
    )
    question = map_members(lambda x: np.broadcast_to(x, (*x.shape[:-1], batch.members)), question)
    with waiting("lyapunov", progress=False):  # the sweep reports its own progress
        found = answer_on(processor, question)
    return _columns(found.exponents, found.error, found.converged, found.chaotic)


def _columns(*values: NumPyOrJax) -> Columns:
    names = ("lyapunov", "lyapunov_error", "lyapunov_converged", "chaotic")
    return dict(zip(names, values, strict=True))


def of_spectrum(
    found: Spectrum,
    family: Family,
    sizes: dict[str, int],
    coords: dict | None = None,
    **settings: object,
) -> "xr.Dataset":
    """Spectra in a family's units. `sizes` names the axes that `vmap` has added."""
    (_, units), found = family.system(), jax.device_get(found)
    columns = _columns(found.exponents, found.error, found.converged, found.chaotic)
    columns |= {"omega": found.omega, "steps": found.steps}
    columns = {
        name: np.moveaxis(x.reshape(-1, *x.shape[len(sizes) :]), 0, -1)
        for name, x in columns.items()
    }
    variables = dataset.variables(dataset.in_user_units(columns, units), sizes, family)
    variables["converged"] = variables.pop("lyapunov_converged")
    followed = {"time": (found.time * units.of("time"), "time followed", "time")}
    variables |= dataset.described_variables(followed, tuple(sizes), family)
    return dataset.assemble("lyapunov", variables, coords or {}, family, settings)
