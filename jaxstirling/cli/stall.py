"""`jaxstirling stall`."""

from ..analysis.bifurcations.stall import stall_point
from ..ensemble.members.family import family_of
from .command import computing_command
from .shared_options import HIDDEN, OptionValue, system_options
from .summary import Summary, quantity
from .systems import describe


@computing_command
@system_options(
    "NUMBER",
    coupling=None,
    load2=None,
    load={"help": "Load torque.  [default: 0]"},
    **dict.fromkeys(("load1", "engines", "loads", "network"), HIDDEN),
)
def stall(**options: OptionValue) -> Summary:
    """The load and the delta_t at which one engine stops.

    The load is found at --delta-t. The temperature difference is found at --load, for either
    plate being the hot one.

    \b
      jaxstirling stall --rig rig.toml --delta-t 20
    """
    if all(options[name] is None for name in ("load", "load1", "loads", "rig")):
        options["load"] = 0.0
    system = describe(options, usual_engines=1).single()
    family = family_of(system)

    def shown(name: str, value: float) -> str:
        return quantity(value + 0.0, family.unit_of(name))  # adding turns -0 into 0

    entries, lines = {}, []
    if (delta_t := family.defaults["delta_t"]) is not None:
        entries["load"] = found = stall_point(system, "load")
        lines.append(
            f"At delta_t {shown('delta_t', delta_t)}, "
            f"the engine stops beyond a load of {shown('load', found.value)}"
        )
    for plate, sign in (("bottom", 1), ("top", -1)):
        # The load always opposes the turning. Of delta_t, only the sign matters.
        load = sign * abs(family.defaults["load"][0])
        mirrored = describe(options | {"delta_t": sign * 0.1, "load1": load}, usual_engines=1)
        entries[f"delta_t_{plate}_hot"] = found = stall_point(mirrored.single(), "delta_t")
        lines.append(
            f"With the {plate} plate hot and a load of {shown('load', load)}, "
            f"it stops at delta_t {shown('delta_t', found.value)}"
        )
    fields = {
        name: each._asdict() | {"converged": each.converged} for name, each in entries.items()
    }
    return Summary(fields, lines)
