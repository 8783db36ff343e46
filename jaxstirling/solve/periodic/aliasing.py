"""Check a solved orbit between its points, where a user's functions may hold what it missed.

Its derivatives need the check too: a term that is not smooth shows in them even at a size of zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...model.arrays import PerMember
from ...model.dynamics import Batch
from ...model.observables import Observables, Rows
from ...model.scales import Scales
from ..accuracy import derivative_sizes, relative_size
from . import harmonic_balance
from .harmonic_balance import Series

# Both are prime, so that no harmonic that matters looks alike on them and on the orbit's own
# points. A user's observable may be a narrow indicator, and has not been tested for smoothness.
_POINTS, _POINTS_FOR_OBSERVABLES = 53, 251


class Means(NamedTuple):
    """An orbit's means, or their derivatives."""

    own: Rows
    refined: Rows | None  # on more points; `None` if no function is a user's

    @classmethod
    def of(cls, batch: Batch, series: Series) -> "Means":
        own = harmonic_balance.means(batch, series).as_rows()
        if batch.built_in:
            return cls(own, None)
        points = _POINTS if batch.observer is None else _POINTS_FOR_OBSERVABLES
        series += harmonic_balance.corrector(batch, series, points)(batch, series)
        return cls(own, harmonic_balance.means(batch, series, points).as_rows())

    def error(self, batch: Batch, scales: Scales) -> PerMember | float:
        """The relative error that the orbit's few points leave."""
        return 0.0 if self.refined is None else self._gap(self.refined - self.own, batch, scales)

    def derivative_error(
        self, changes: "Means", batch: Batch, scales: Scales, forcing: Array
    ) -> Float[Array, "direction member"] | float:
        """The same for the derivatives of these means."""
        if changes.refined is None:
            return 0.0
        means = Observables.from_rows(self.own, batch)
        sizes = derivative_sizes(
            changes.own, means, jnp.zeros_like(means.heat), batch, scales, forcing
        )
        return self._gap(changes.refined - changes.own, batch, scales) / sizes

    def _gap(self, change: Rows, batch: Batch, scales: Scales) -> Array:
        gap, means = (Observables.from_rows(rows, batch) for rows in (change, self.own))
        return relative_size(gap, means, jnp.zeros_like(means.heat), scales)
