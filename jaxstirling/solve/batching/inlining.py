"""Trace a program that is to become part of a user's, or load the one that was traced before."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
from jax import Array, export
from jax.extend.core import jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

from ..._background import on_fresh_thread
from . import backend, disk_cache, platforms
from .authorship import is_library_code

Program: TypeAlias = Callable[..., Sequence[Array]]


def for_platforms(
    program: jax.stages.Wrapped,
    statics: tuple[object, ...],
    types: Sequence[jax.ShapeDtypeStruct],
    targets: tuple[str, ...],
) -> Program:
    """A jitted function of some static arguments and then of arrays, as one of the arrays alone."""
    chosen = platforms.for_platform(targets[0])

    def traced() -> Program:
        with backend.in_force(chosen):
            closed = program.trace(*statics, *types).jaxpr
        pruned, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
        return jaxpr_as_fun(closed.replace(jaxpr=pruned))

    def stored() -> Program:
        ours = is_library_code((statics, chosen))
        path = disk_cache.entry(statics, chosen, types, targets) if ours else None
        if path is None:
            return traced()
        with contextlib.suppress(Exception):
            return export.deserialize(bytearray(disk_cache.read(path))).call
        function = traced()
        # A program that calls the host, as an implicit solver's does, cannot be exported.
        with contextlib.suppress(Exception):
            exported = export.export(jax.jit(function), platforms=targets)(*types)
            function = exported.call
            disk_cache.write(path, bytes(exported.serialize()))
        return function

    # diffrax cannot be traced under `jax.set_mesh`, which does not hold for another thread.
    return on_fresh_thread(stored)
