"""Evaluate a function operation by operation, and run one on each device of a `shard_map`.

The first finds the jumps of a schedule or of a user's torque, and the second lets diffrax run
there. JAX has no public way to do either.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Literal, Primitive, Var, jaxpr_as_fun, primitives
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from .threads import on_fresh_thread

Tree = TypeVar("Tree")
Slots = tuple[int, ...]  # places in the list of all values. The time has place 0.

_NO_MESH = AbstractMesh((), ())


class _Operation(NamedTuple):
    name: str
    primitive: Primitive
    parameters: tuple[tuple[str, Any], ...]
    inputs: Slots
    outputs: Slots
    follows_time: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Expression:
    """A traced function of the time, as a flat list of operations.

    Its numbers are leaves and its operations are static, so new numbers never recompile.
    """

    constants: dict[int, ArrayLike]  # by slot
    operations: tuple[_Operation, ...] = dataclasses.field(metadata={"static": True})
    results: Slots = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, traced: ClosedJaxpr) -> "Expression":
        """From the trace of a function whose only argument is the time."""
        recorder = _Recorder()
        results = recorder.inline(traced, (0,))
        return cls(recorder.constants, tuple(recorder.operations), results)

    @classmethod
    def constant(cls, values: Sequence[ArrayLike]) -> "Expression":
        constants = dict(enumerate(values, 1))
        return cls(constants, (), tuple(constants))

    def __call__(self, t: ArrayLike) -> list[Array]:
        values = self.values(t)
        return [values[slot] for slot in self.results]

    def values(self, t: ArrayLike) -> dict[int, Array]:
        """The result of every operation at one moment, by slot."""
        values = {0: jnp.asarray(t, float)} | jax.tree.map(jnp.asarray, self.constants)
        for _, primitive, parameters, inputs, outputs, _ in self.operations:
            settings = primitive.get_bind_params(dict(parameters))
            results = primitive.bind(*(values[slot] for slot in inputs), **settings)
            values |= zip(outputs, jax.tree.leaves(results), strict=True)
        return values


class _Recorder:
    """Writes nested programs out as one list of operations."""

    def __init__(self) -> None:
        self.constants: dict[int, ArrayLike] = {}
        self.operations: list[_Operation] = []
        self._free, self._following_time = itertools.count(1), {0}

    def inline(self, traced: ClosedJaxpr, arguments: Slots) -> Slots:
        program = traced.jaxpr
        slots = dict(zip(program.invars, arguments, strict=True))
        slots |= zip(program.constvars, map(self._constant, traced.consts), strict=True)

        def slot(atom: Var | Literal) -> int:
            if isinstance(atom, Literal):
                return self._constant(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            return slots[atom]

        for equation in program.eqns:
            inputs, count = tuple(map(slot, equation.invars)), len(equation.outvars)
            outputs = self._record(equation.primitive, equation.params, inputs, count)
            slots |= zip(equation.outvars, outputs, strict=True)
        return tuple(map(slot, program.outvars))

    def _constant(self, value: ArrayLike) -> int:
        self.constants[slot := next(self._free)] = value
        return slot

    def _record(
        self, primitive: Primitive, parameters: dict[str, Any], inputs: Slots, count: int
    ) -> Slots:
        name = primitive.name
        if name == "pvary":  # a note for `shard_map`; see `on_each_device`
            return inputs
        if primitive is primitives.cond_p:
            cases = [self.inline(branch, inputs[1:]) for branch in parameters["branches"]]
            chosen = (
                self._record(lax.select_n_p, {}, (inputs[0], *results), 1)
                for results in zip(*cases, strict=True)
            )
            return tuple(itertools.chain(*chosen))
        if primitive is primitives.jit_p:
            name = parameters["name"]
            if name != "searchsorted":  # which hides its comparisons in a loop
                return self.inline(parameters["jaxpr"], inputs)
        outputs = tuple(itertools.islice(self._free, count))
        if follows_time := not self._following_time.isdisjoint(inputs):
            self._following_time.update(outputs)
        settings = tuple(parameters.items())
        self.operations.append(_Operation(name, primitive, settings, inputs, outputs, follows_time))
        return outputs


def on_each_device(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Compile a function that each device runs on its own. It has forward derivatives only.

    Inside `shard_map`, an array's type says along which axes of the mesh it differs between
    devices, and a loop may not change that. A solver's loops start from zeros, which do not differ,
    and so they fail. A function that never communicates can ignore those types, because its results
    differ wherever an input does.
    """

    @jax.jit
    @functools.wraps(function)
    def wrapped(*arguments: object) -> Tree:
        mesh = jax.sharding.get_abstract_mesh()
        if not mesh.manual_axes:
            return function(*arguments)
        axes = frozenset().union(*(jax.typeof(x).mat.varying for x in jax.tree.leaves(arguments)))
        types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        # diffrax evaluates some flags while it is traced, which fails under `jax.set_mesh`. That
        # cannot be undone from here, but it does not hold for another thread.
        program, outline = on_fresh_thread(
            lambda: jax.make_jaxpr(function, return_shape=True)(*types)
        )
        leaves = _retyped(jax.tree.leaves(arguments), _NO_MESH, frozenset())
        with jax.sharding.use_abstract_mesh(_NO_MESH):
            results = jaxpr_as_fun(program)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(outline), _retyped(results, mesh, axes))

    return wrapped


def _retyped(tree: Tree, mesh: AbstractMesh, axes: frozenset[Hashable]) -> Tree:
    """The same arrays, said to lie on a mesh and to differ along exactly these axes."""
    return jax.tree.map(lambda x: _retype.bind(x, mesh=mesh, axes=axes), tree)


_retype = Primitive("jaxstirling_retype")


@_retype.def_abstract_eval
def _(x: ShapedArray, *, mesh: AbstractMesh, axes: frozenset[Hashable]) -> ShapedArray:
    sharding = NamedSharding(mesh, PartitionSpec())
    return x.update(sharding=sharding, manual_axis_type=x.mat.update(varying=axes))


def _batch(_: object, xs: Sequence[Array], dims: Sequence[int], **new: Any) -> tuple[Array, int]:
    return _retype.bind(*xs, **new), dims[0]


ad.defjvp(_retype, lambda change, _, **new: _retype.bind(change, **new))
batching.fancy_primitive_batchers[_retype] = _batch
mlir.register_lowering(_retype, lambda _, x, **new: [x])
