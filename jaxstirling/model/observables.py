"""What is measured along a motion, and averaged over it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .arrays import PerEngine, PerMember, conformed
from .coupling import sin_difference_of_first_two, total
from .coupling_laws import SINE
from .dynamics import Batch
from .loads import CONSTANT
from .state import Crank

# Observables stacked into one array, so that a sum over time is one operation for all of them.
Rows: TypeAlias = Float[Array, "*time row member"]

# Keeps the order parameter's derivative finite where the cranks cancel exactly. Its square root is
# below the rounding of any other value, and single precision can hold it.
_ORDER_FLOOR = 1e-30


class Observables(NamedTuple):
    """To add one, give it a field here and a formula in `observe`."""

    omega: PerEngine
    heat: PerMember
    friction_power: PerMember
    entropy_production: PerMember
    sin_difference: PerMember
    order_parameter: PerMember
    load_power: PerMember | None = None  # `None` if the loads are constant torques
    observed: Rows | None = None  # a user's own
    observed_squared: Rows | None = None  # their squares, by whose means errors are scaled

    def power(self, loads: PerEngine) -> PerMember:
        """What the loads take."""
        return (loads * self.omega).sum(-2) if self.load_power is None else self.load_power

    def blocks_of_rows(self) -> list[Rows]:
        """Each observable with an axis of rows."""
        present = [x for x in self if x is not None]
        return [x if x.ndim == self.omega.ndim else x[..., None, :] for x in present]

    def as_rows(self) -> Rows:
        return jnp.concatenate(self.blocks_of_rows(), -2)

    @classmethod
    def from_rows(cls, rows: Rows, batch: Batch) -> "Observables":
        found, first = {}, 0
        for name, count in _row_counts(batch).items():
            place = first if count is None else slice(first, first + count)
            found[name], first = rows[..., place, :], first + (count or 1)
        return cls(**found)


def _row_counts(batch: Batch) -> dict[str, int | None]:
    """The rows of each observable that a batch has. `None` is one row, with no axis for it."""
    counts: dict[str, int | None] = {
        name: None for name in Observables._fields if name not in Observables._field_defaults
    }
    counts["omega"] = batch.engines
    if batch.load_law != CONSTANT:
        counts["load_power"] = None
    if batch.observer is not None:
        counts["observed"] = counts["observed_squared"] = batch.observer.size
    return counts


def row_count(batch: Batch) -> int:
    return sum(count or 1 for count in _row_counts(batch).values())


def observe(
    batch: Batch, crank: Crank, parts: Sequence[tuple[Batch, Crank]] | None = None
) -> Observables:
    """The observables at some moments. `parts` may hold the same engines, in several batches."""

    def summed(term: Callable[[Batch, Crank], Array]) -> PerMember:
        terms = [
            total(conformed(term(some.aligned_with(these), these), these.omega))
            for some, these in parts or [(batch, crank)]
        ]
        return sum(terms[1:], terms[0])[..., 0, :]

    def load_power(batch: Batch, crank: Crank) -> Array:
        return batch.load_torque(crank.omega) * crank.omega

    coherence = (total(crank.sin) ** 2 + total(crank.cos) ** 2)[..., 0, :]
    own = None if batch.observer is None else batch.observer.rows(batch, crank)
    found = Observables(
        omega=crank.omega,
        heat=summed(Batch.heat_intake),
        friction_power=summed(lambda batch, crank: batch.engine.friction_power(crank)),
        entropy_production=summed(lambda batch, crank: batch.engine.entropy_production(crank)),
        sin_difference=sin_difference_of_first_two(crank)[..., 0, :],
        order_parameter=jnp.sqrt(coherence + _ORDER_FLOOR) * (1 / batch.engines),
        load_power=None if batch.load_law == CONSTANT else summed(load_power),
        observed=own,
        observed_squared=None if own is None else own**2,
    )
    if batch.coupling_law == SINE:  # which gives back all that it takes
        return found
    lost, engine = batch.coupling_loss(crank), batch.aligned_with(crank).engine
    entropy = lost * engine.entropy_per_loss()
    return found._replace(
        friction_power=found.friction_power + total(lost)[..., 0, :],
        entropy_production=found.entropy_production + total(entropy)[..., 0, :],
    )
