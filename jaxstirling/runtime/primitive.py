"""A JAX primitive whose program is traced only once the device is known.

`jit` traces a function before it knows where that will run, and `vmap` would batch every operation
of the solver. This primitive hides the solver from both. Under `vmap` it takes more members, which
keeps their layout and their pool of lanes. When it is lowered, it traces the program for that
platform. Called with plain arrays, it runs a program that may come from disk.

JAX has no stable way to define a primitive, and nothing can stand in for this one. That is why the
package's requirements name the newest JAX that it has been tested with.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec
from jax.tree_util import PyTreeDef

from . import devices
from .devices import Processor
from .threads import on_fresh_thread


@dataclasses.dataclass(frozen=True, repr=False)
class MemberFunction:
    """A function of a tree of members and of static settings. It has no derivative.

    Attributes:
        traced: Its program, for the platform that is given as first argument.
        concrete: Runs it on a processor, given as first argument, with NumPy arrays in and out.
        outline: A cheap function of the tree alone, whose result has the same shapes.
        per_member: Says which leaves of the tree have the member as their last axis.
    """

    traced: Callable[[str, Any, Any], Any]
    concrete: Callable[[Processor, Any, Any], Any]
    outline: Callable[[Any], Any]
    per_member: Callable[[Any], list[bool]]

    def __repr__(self) -> str:
        return self.traced.__module__

    def __call__(self, tree: object, settings: object) -> Any:
        leaves, structure = jax.tree.flatten(lax.stop_gradient(tree))
        results = _primitive.bind(*leaves, function=self, structure=structure, settings=settings)
        outline = _outline(self, structure, tuple(map(_plain, leaves)))
        return jax.tree.unflatten(jax.tree.structure(outline), results)


_primitive = Primitive("jaxstirling_solver")
_primitive.multiple_results = True


def _plain(value: Array | ShapedArray) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(value.shape, value.dtype)


@functools.lru_cache(maxsize=256)
def _outline(
    function: MemberFunction, structure: PyTreeDef, types: tuple[jax.ShapeDtypeStruct, ...]
) -> Any:
    return jax.eval_shape(function.outline, jax.tree.unflatten(structure, types))


@_primitive.def_impl
def _run(
    *leaves: Array, function: MemberFunction, structure: PyTreeDef, settings: object
) -> list[Array]:
    # As JAX does, follow any input that was placed on a device, and place the results likewise.
    committed = devices.committed_to(leaves)
    with devices.placed(committed or None) as placement:
        tree = jax.tree.unflatten(structure, jax.device_get(leaves))
        found = jax.tree.leaves(function.concrete(placement.first[0], tree, settings))
        return jax.device_put(found, *committed) if committed else _on_default_device(*found)


@jax.jit
def _on_default_device(*leaves: Array) -> list[Array]:
    """As `jax.device_put`, which takes five times as long."""
    return list(leaves)


@_primitive.def_abstract_eval
def _result_types(
    *types: ShapedArray, function: MemberFunction, structure: PyTreeDef, settings: object
) -> list[ShapedArray]:
    # Inside `shard_map`, the results differ between devices wherever any input does.
    varying = frozenset().union(*(each.mat.varying for each in types))
    model = max(types, key=lambda each: len(each.sharding.mesh.axis_names))
    return [
        ShapedArray(
            leaf.shape,
            leaf.dtype,
            sharding=model.sharding.update(spec=PartitionSpec()),
            manual_axis_type=model.mat.update(varying=varying),
        )
        for leaf in jax.tree.leaves(_outline(function, structure, tuple(map(_plain, types))))
    ]


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, structure: PyTreeDef, **parameters: Any
) -> tuple[list[Array], Sequence[int | None]]:
    call = functools.partial(_primitive.bind, structure=structure, **parameters)
    sizes = [x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None]
    if not sizes:
        results = call(*leaves)
        return results, [None] * len(results)
    size = sizes[0]
    per_member = parameters["function"].per_member(jax.tree.unflatten(structure, leaves))
    entries = list(zip(leaves, axes, per_member, strict=True))

    def in_front(leaf: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.broadcast_to(leaf, (size, *leaf.shape))
        return jnp.moveaxis(leaf, axis, 0)

    def merged(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], size * leaf.shape[-1])

    if any(axis is not None and not own for _, axis, own in entries):
        # Members on different networks cannot share a batch.
        results = lax.map(lambda one: call(*one), [in_front(x, axis) for x, axis, _ in entries])
        return results, [0] * len(results)
    results = call(*(merged(in_front(x, axis)) if own else x for x, axis, own in entries))
    split = [x.reshape(*x.shape[:-1], size, x.shape[-1] // size) for x in results]
    return split, [x.ndim - 1 for x in results]


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))  # a second caller need not trace it
def _program(
    function: MemberFunction, platform: str, structure: PyTreeDef, settings: object, *leaves: Array
) -> list[Array]:
    tree = jax.tree.unflatten(structure, leaves)
    return jax.tree.leaves(function.traced(platform, tree, settings))


def _lower(
    context: mlir.LoweringRuleContext,
    *operands: Any,
    function: MemberFunction,
    structure: PyTreeDef,
    settings: object,
) -> Any:
    # Each device of a `shard_map` runs the program on its own, so how they differ is no concern.
    given = cast(Sequence[ShapedArray], context.avals_in)
    types = [each.update(manual_axis_type=type(each.mat)()) for each in given]
    # When JAX lowers for several platforms at once, it calls this for the CPU on its own.
    platform, *_ = context.platforms or context.module_context.platforms
    arguments = function, platform, structure, settings, *map(_plain, types)
    # diffrax cannot be traced under `jax.set_mesh`, which does not hold for another thread.
    program = on_fresh_thread(lambda: _program.trace(*arguments).jaxpr)
    rule = mlir.lower_fun(jaxpr_as_fun(program))
    return rule(context.replace(avals_in=types), *operands)


batching.fancy_primitive_batchers[_primitive] = lambda _, *arguments, **keywords: _batch(
    *arguments, **keywords
)
mlir.register_lowering(_primitive, _lower)
mlir.register_lowering(_primitive, _lower, platform="cpu")
