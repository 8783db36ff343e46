"""How far a running system is from unlocking and from stall."""

import numpy as np

from ..._checks import InputError
from ...ensemble.members.family import family_of
from ...model.state import State
from ...solve.options import Options
from ..bifurcations.unlocking import require_joined, unlocking
from ..host import SCAN_POINTS, bracket
from ..regimes import turns
from .objective import long_run_columns
from .scaling import stall_loads
from .unknowns import Runs, Source, Values, Variables

_RTOL = 1e-3  # the runs only have to show whether the engines turn
# One scan raises the loads by at most this factor, since loads far past stall are slow to solve.
_SCAN_SPAN = 2
# The search ends at this multiple of `stall_loads`. A load that falls with the speed, such as a
# viscous one, stops an engine only at several times that value.
_HEAVIEST = 100
_WIDTH = 7e-4  # of the bracket on the factor; one more batch reaches it


def unlocking_margin(source: Source) -> float:
    """1 − K_bd/K of locked engines. NaN if it is not a positive coupling that holds them all."""
    family = family_of(source)
    member, _ = family.batch({}, 1)
    try:
        require_joined(family, "a margin to unlocking")
    except InputError:
        return np.nan
    coupling = member.coupling.item()
    return 1 - unlocking(member).coupling / coupling if coupling > 0 else np.nan


def stall_margin(source: Source, state: State, gradients: tuple[str, ...] = ()) -> float:
    """The share by which all loads may rise at once, from a state, before an engine stops.

    No derivative is needed. Asking for a search's `gradients` only reuses its compiled program.
    """
    variables, options = Variables(source, "load"), Options(_RTOL, gradients=gradients)
    loads = variables.given["load"]
    if not loads.any():
        return np.inf

    def keep_turning(factors: Values) -> Runs:
        parameters, _batched = variables.for_runs(np.outer(factors, loads), None)
        start = State(*(np.tile(part, (len(factors), 1)) for part in state))
        found = long_run_columns(variables, parameters, start, options)
        return turns(found["regime"]) & (found["omega"] * state.omega > 0).all(1)

    heaviest = _HEAVIEST * max(abs(stall_loads(variables.family)).max() / abs(loads).max(), 1)
    safe = 1.0
    while safe < heaviest:
        scan = safe * np.geomspace(1, _SCAN_SPAN, SCAN_POINTS)
        turning, stopped = bracket(keep_turning, scan, _WIDTH)
        if not np.isnan(stopped):
            return np.fmax(turning, safe) - 1
        safe = turning
    return np.inf
