"""The parameters of many systems, as arrays with the axes (1 or engine, member)."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
from jax import Array
from jaxtyping import Bool, Float

from .arrays import NumPyOrJax, Parameter, PerEngine
from .coupling_laws import SINE, CouplingLaw, LawSizes
from .engines.base import AbstractEngine
from .loads import CONSTANT, LoadLaw
from .names import EDGE_WEIGHT
from .network import Network
from .state import Crank

STATIC = {"static": True}
# Keys of `parameters()`. They cannot clash with an engine's fields, since they hold a space.
_OPERATING_POINT, _SI = "operating point", "SI "


class OperatingPoint(NamedTuple):
    """Each uncoupled engine's free speed and damping, kept so that they are searched for once."""

    speed: PerEngine
    damping: PerEngine
    bottom_is_hot: Bool[Array, "engine member"] | None  # if the engine itself does not say
    law_sizes: LawSizes | None = None  # of a user's coupling law


@dataclasses.dataclass(frozen=True, eq=False)
class Parameters:
    """Systems that share one network, one class of engine, one load law and one coupling law.

    Attributes:
        si: The SI units of "speed" and "torque", and a rig's own values, if a user's functions
            work in SI units.
    """

    loads: Float[NumPyOrJax, "engine member"]
    coupling: Float[NumPyOrJax, "1 member"]
    engine: AbstractEngine
    network: Network | None
    load_law: LoadLaw = dataclasses.field(default=CONSTANT, metadata=STATIC)
    coupling_law: CouplingLaw = dataclasses.field(default=SINE, metadata=STATIC)
    operating_point: OperatingPoint | None = None
    si: dict[str, Parameter] = dataclasses.field(default_factory=dict)

    @property
    def engines(self) -> int:
        return self.loads.shape[-2]

    @property
    def members(self) -> int:
        return self.loads.shape[-1]

    def replace(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def parameters(self) -> dict[str, Parameter]:
        """Every array that has a member axis, by name."""
        found = {"load": self.loads, "coupling": self.coupling, **self.engine.parameters()}
        found |= {_SI + name: value for name, value in self.si.items()}
        return found | ({_OPERATING_POINT: self.operating_point} if self.operating_point else {})

    def differentiable(self) -> dict[str, Parameter]:
        """`parameters`, and the edges' weights if there are any."""
        edges = {} if self.network is None else {EDGE_WEIGHT: self.network.weight}
        return self.parameters() | edges

    def with_parameters(self, values: Mapping[str, Parameter]) -> Self:
        """A copy with some of the `differentiable` arrays swapped."""
        rest, network = dict(values), self.network
        if network is not None and EDGE_WEIGHT in rest:
            network = dataclasses.replace(network, weight=rest.pop(EDGE_WEIGHT))
        loads, coupling = rest.pop("load", self.loads), rest.pop("coupling", self.coupling)
        point = rest.pop(_OPERATING_POINT, self.operating_point)
        batch = self.replace(loads=loads, coupling=coupling, network=network, operating_point=point)
        si = {name: rest.pop(_SI + name, value) for name, value in self.si.items()}
        return batch.replace(si=si, engine=self.engine.with_values(**rest))

    def map(self, function: Callable[[Parameter], Parameter]) -> Self:
        """Apply a function to every array that has a member axis."""
        return self.with_parameters(jax.tree.map(function, self.parameters()))

    def aligned_with(self, crank: Crank) -> Self:
        """A copy with the cranks' leading axes, as JAX's strict rank promotion demands."""
        missing = (None,) * (crank.omega.ndim - self.loads.ndim)
        return self.map(lambda leaf: leaf[missing]) if missing else self
