"""The units that a table of positions names, and heights that betray a unit which it does not name."""

import re

from torch import Tensor

from cfbeam.io.table import TableError, words

DEGREES = {"deg", "degree", "degrees"}
MOST_HEIGHT = 700.0  # metres: above masts and drones, and below a desk in millimetres
HEIGHT_ADVICE = (
    "Are they millimetres? Name the unit of each column, as in 'x (mm)', 'y (mm)' and 'z (mm)', or write 'z (m)' if "
    "they are metres"
)

_SPELLINGS = {
    1.0: "m metre metres meter meters",
    1e-3: "mm millimetre millimetres millimeter millimeters",
    1e-2: "cm centimetre centimetres centimeter centimeters",
    1e-1: "dm decimetre decimetres decimeter decimeters",
    1e3: "km kilometre kilometres kilometer kilometers",
    0.0254: "inch inches",
    0.3048: "ft foot feet",
    0.9144: "yd yard yards",
    1609.344: "mi mile miles",
}
_IN_METRES = {word: metres for metres, spellings in _SPELLINGS.items() for word in spellings.split()}
_UNREAD = {"rad", "radians", "um", "nm", "nmi", "px", "pixel", "pixels", "lambda", "wavelength", "wavelengths"}
_INCHES = re.compile(r"(?<![a-z])in\W*$")  # only as the last word: `x in m` is in metres


def unit_words(name: str) -> set[str]:
    """The words of a column's name that are units."""
    spelled = name.replace("°", " deg ").replace("λ", " lambda ")
    spelled = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", spelled)
    found = words(spelled) & (_IN_METRES.keys() | DEGREES | _UNREAD)
    if not found and _INCHES.search(name.lower()):
        return {"inch"}
    return found


def stated_unit(name: str) -> float | None:
    """The length in metres of the unit that a column's name states, if it states one."""
    found = unit_words(name)
    if found & _UNREAD:
        raise TableError(f"the column {name!r} is not in metres, degrees or a unit such as mm, km or ft; convert it")
    lengths = {_IN_METRES[word] for word in found - DEGREES}
    if len(lengths) > 1:
        raise TableError(f"the column {name!r} names two units; keep one")
    return lengths.pop() if lengths else None


def metres_per_unit(names: list[str]) -> list[float]:
    """Each column's factor to metres. One without a unit is in metres, unless another column is not."""
    units = [stated_unit(name) for name in names]
    others = [name for name, unit in zip(names, units, strict=True) if unit not in (None, 1.0)]
    if others and None in units:
        unstated = names[units.index(None)]
        raise TableError(f"the column {others[0]!r} has a unit and {unstated!r} has none; name the unit of each")
    return [unit or 1.0 for unit in units]


def typical_height(positions: Tensor) -> float:
    """The median of the third column of `[count, 2 or 3]`, or 0 without one."""
    if positions.shape[1] < 3:
        return 0.0
    return float(positions[:, 2].quantile(0.5))
