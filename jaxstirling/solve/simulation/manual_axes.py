"""Let diffrax's solvers run inside `shard_map`.

There every array's type says along which axes of the mesh it differs between devices, and a loop
may not change that. The loops of a solver start from zeros, which do not differ, and so fail. A
function that never communicates can ignore those types: its results differ wherever an input does.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from ..._background import on_fresh_thread
from ...model.arrays import Tree

_NO_MESH = AbstractMesh((), ())


def on_each_device(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Compile a function that each device runs on its own. It has forward derivatives only."""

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
