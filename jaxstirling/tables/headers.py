"""Column headers: a name in any case or spacing, and perhaps a unit in any of its spellings."""

import math
import re
import unicodedata
from typing import NamedTuple

# A unit may hold one pair of parentheses itself, as 1/(N m) does.
_BRACKETED_UNIT = re.compile(r"(.+?)\s*[(\[{]((?:[^()\[\]{}]|\([^()]*\))*)[)\]}]", re.DOTALL)
# R turns "speed (Hz)" into "speed..Hz.", and MATLAB turns it into "speed_Hz_".
_TRAILING_UNIT = re.compile(
    r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[\s_.]+)"
    r"(hz|rpm|rad[/_. ]s|rad_per_s|m?k|°c|degc|[mµμu]?n[ _.·*]?m)[_.]?",
    re.IGNORECASE,
)
_DIVIDED_BY_UNIT = re.compile(r"(.+?)\s+/\s+(.+)")
# What pandas, R, MATLAB and people write above the rows' own numbers or names.
_INDEX = re.compile(r"|unnamed\d+|index|level0|row|rownames?|id|no|nr")


class Header(NamedTuple):
    text: str  # as written
    name: str  # without the unit or a comment mark
    unit: str | None

    @classmethod
    def of(cls, text: str) -> "Header":
        text = text.strip()
        plain = unicodedata.normalize("NFKC", text).lstrip("#% ")
        for form in (_BRACKETED_UNIT, _TRAILING_UNIT, _DIVIDED_BY_UNIT):
            if parts := form.fullmatch(plain):
                return cls(text, parts[1], parts[2].strip())
        return cls(text, plain, None)

    @property
    def key(self) -> str:
        """The name, for comparing."""
        return name_key(self.name)

    @property
    def is_index(self) -> bool:
        return bool(_INDEX.fullmatch(self.key))


def name_key(name: str) -> str:
    """A name without case, spaces or punctuation: "Delta T", "delta_t" and "ΔT" all agree."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]", "", re.sub("[δ∆]", "delta", name))


_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}
_HERTZ, _RPM = 2 * math.pi, 2 * math.pi / 60
_NONE = ("", "1", *"-–—−", "none", "dimensionless", "unitless", "nondimensional", "nd", "au")


def _prefixed(unit: str) -> dict[str, float]:
    return {prefix + unit: factor for prefix, factor in _PREFIXES.items()}


# For each SI unit, the spellings that are understood, as `_unit_key` writes them.
_UNITS: dict[str, dict[str, float]] = {
    "1": dict.fromkeys(_NONE, 1.0) | {"%": 0.01},
    "rad/s": dict.fromkeys(("rad/s", "rads", "rads-1", "rad/sec", "radpers"), 1.0)
    | dict.fromkeys(("hz", "hertz", "rev/s", "rps"), _HERTZ)
    | dict.fromkeys(("rpm", "rev/min", "r/min", "u/min", "1/min", "min-1"), _RPM),
    # These factors are for differences. A temperature itself needs `absolute_zero` too.
    "K": dict.fromkeys(("k", "kelvin", "°k", "°c", "oc", "degc", "c", "celsius"), 1.0)
    | {"mk": 1e-3, "°f": 5 / 9, "degf": 5 / 9},
    "N m": _prefixed("nm") | {"ncm": 1e-2, "nmm": 1e-3},
    "N m s": _prefixed("nms") | _prefixed("nms/rad"),
    "N m s^2": _prefixed("nms2") | _prefixed("nms2/rad2"),
    "(N m)^2 s": {"nm2s": 1.0, "n2m2s": 1.0},
    "s": _prefixed("s"),
    "m": {"m": 1.0, "cm": 1e-2, "mm": 1e-3},
    "m^2": {"m2": 1.0, "cm2": 1e-4, "mm2": 1e-6},
    "m^3": {"m3": 1.0, "l": 1e-3, "cm3": 1e-6, "ml": 1e-6, "mm3": 1e-9},
    "kg m^2": {"kgm2": 1.0, "gcm2": 1e-7},
    "Pa": {"pa": 1.0, "hpa": 1e2, "kpa": 1e3, "bar": 1e5},
    "mol": _prefixed("mol"),
    "W/K": _prefixed("w/k"),
}


def _unit_key(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).strip(" ()[]").casefold()
    return (
        re.sub(r"[\s_.·⋅*^()]|(?<=n)-(?=m)", "", unit).replace("s−1", "s-1").replace("n−1", "n-1")
    )


def factor(unit: str, si_unit: str) -> float | None:
    """What one `unit` is in `si_unit`; `None` if it is unknown, or of another kind."""
    return _UNITS[si_unit].get(_unit_key(unit))


def absolute_zero(unit: str) -> float:
    """Where absolute zero lies on the scale of a known unit of temperature."""
    key = _unit_key(unit)
    return -459.67 if key.endswith("f") else 0.0 if "k" in key else -273.15


def is_unit(text: str) -> bool:
    return any(_unit_key(text) in spellings for spellings in _UNITS.values())
