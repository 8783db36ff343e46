"""Networks as an axis of a sweep.

Members that run together share their network. So each network gets a sweep of its own, and the
results are joined. A checkpoint then holds the networks' labels, and a folder for each.
"""

import contextlib
import json
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import InputError
from ..model.names import EDGE_WEIGHT
from ..model.system import System
from ..runtime.progress import report
from .checkpoint import open_checkpoint
from .members.family import Description, family_of
from .output.columns import SINGLE

if TYPE_CHECKING:
    import xarray as xr

NETWORK = "network"


def labelled_networks(given: object) -> dict[str, object] | None:
    """The networks of an axis by their labels; `None` for a single network, such as a matrix."""

    def is_row(item: object) -> bool:
        return isinstance(item, list | tuple | np.ndarray) and all(map(np.isscalar, item))

    if isinstance(given, np.ndarray) and (given.ndim == 3 or given.dtype.kind in "OU"):
        given = given.tolist()
    if isinstance(given, Mapping):
        pairs = [(str(label), network) for label, network in given.items()]
    elif isinstance(given, list | tuple) and not (given and all(map(is_row, given))):
        pairs = [(_label(network, number), network) for number, network in enumerate(given, 1)]
    else:
        return None
    if not pairs:
        raise InputError("network is empty; give at least one")
    if len(dict(pairs)) < len(pairs):
        labels = [label for label, _ in pairs]
        raise InputError(f"network must list each network once, got {labels}")
    return dict(pairs)


def _label(network: object, number: int) -> str:
    if isinstance(network, str | os.PathLike):
        return str(network)
    return "all-to-all" if network is None else f"network {number}"


def over_networks(
    sweep: Callable[..., "xr.Dataset"],
    system: System | Description,
    networks: dict[str, object],
    checkpoint: str | os.PathLike[str] | None,
    earlier: list[str],
    keywords: dict[str, Any],
) -> "xr.Dataset":
    """Call `sweep` with each network. Their axis follows those of the `earlier` parameters."""
    cases = keywords["cases"]
    if not keywords["grid"] and cases is None:
        raise InputError(
            "a list of networks cannot be zipped with grid=False; give the other axes as a table, "
            "cases=, whose rows are then run on every network"
        )
    if any(name.startswith((EDGE_WEIGHT, NETWORK)) for name in keywords["gradients"]):
        raise InputError(
            f"gradients by {EDGE_WEIGHT} need one network, since each has other edges; run a sweep "
            "for each"
        )
    if NETWORK in getattr(cases, "columns", ()):
        raise InputError("network is given twice, as a column of cases and as an argument")
    systems = [system.replace(network=network) for network in networks.values()]
    for each in systems:
        family_of(each)  # refuses a faulty network before any is run

    parts = []
    with contextlib.ExitStack() as stack:
        store = checkpoint and stack.enter_context(
            open_checkpoint(checkpoint, {"networks": list(networks)}, chunks=0)
        )
        for number, (label, each) in enumerate(zip(networks, systems, strict=True)):
            report(number / len(networks), label)
            folder = store.folder / f"network-{number + 1}" if store else checkpoint
            parts.append(sweep(each, checkpoint=folder, **keywords))

    dims = list(parts[0]["power"].dims)
    ahead = {dim for name in earlier if name in parts[0].coords for dim in parts[0][name].dims}
    ahead |= set(dims[:1] if cases is not None else ())
    dims.insert(len(ahead & set(dims)), NETWORK)
    return _joined(parts, list(networks)).transpose(*dims, ...)


def _joined(parts: list["xr.Dataset"], labels: list[str]) -> "xr.Dataset":
    import xarray as xr

    settings = parts[0].attrs | {
        NETWORK: "varied",
        "networks": json.dumps(dict(zip(labels, (x.attrs[NETWORK] for x in parts), strict=True))),
        "device": "; ".join(dict.fromkeys(part.attrs["device"] for part in parts)),
        **{name: sum(x.attrs[name] for x in parts) for name in ("chunks", "members_resumed")},
    }
    if single := next((part for part in parts if SINGLE in part), None):
        settings["precision"] = single.attrs["precision"]
        parts = [
            x if SINGLE in x else x.assign({SINGLE: xr.zeros_like(single[SINGLE])}) for x in parts
        ]
    joined = xr.concat(parts, NETWORK, "all", "minimal", compat="override", join="exact")
    joined.attrs = settings
    return joined.assign_coords({NETWORK: labels})
