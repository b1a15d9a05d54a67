"""Readers of single option values. Flags, YAML and Python keywords all go through them as text."""

import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any

from cfbeam.errors import InputError, check_choice

Reader = Callable[[str, str], Any]  # from the option's name and the text

_LARGEST = 2**63 - 1
_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


def as_texts(given: Any) -> list[str]:
    """One value or several, from any source, as text."""
    listed = isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
    return [str(x.item() if hasattr(x, "item") else x).strip() for x in (given if listed else [given])]


def as_typed(name: str, text: str) -> str:
    if not text or not text.isprintable():
        raise InputError(f"{name} must be printable text, not {text!r}")
    return text


def path(name: str, text: str) -> Path:
    return Path(as_typed(name, text)).expanduser()


def one_of(choices: Iterable[str]) -> Reader:
    def read(name: str, text: str) -> str:
        check_choice(name.replace("_", " "), text.lower(), choices)
        return text.lower()

    return read


def switch(name: str, text: str) -> bool:
    if text.lower() not in _SWITCHES:
        raise InputError(f"{name} must be true or false, not {text!r}")
    return _SWITCHES[text.lower()]


def whole(least: int = 1) -> Reader:
    def read(name: str, text: str) -> int:
        # 1.000 may mean a thousand, so only an exponent allows three decimals.
        written = re.fullmatch(r"\+?\d{1,30}(\.0{0,2}|(\.\d{1,30})?e\+?\d{1,2})?", text.lower(), re.ASCII)
        value = Decimal(text) if written else None
        if value is None or value != int(value) or not least <= value <= _LARGEST:
            advice = "; write several values as [a, b]" if re.fullmatch(r"\d+([, ]+\d+)+", text) else ""
            raise InputError(f"{name} must be a whole number of at least {least}, not {text!r}{advice}")
        return int(value)

    return read


def real(name: str, text: str) -> float:
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        raise InputError(f"{name}: the comma in {text!r} may be a decimal mark or group thousands; use a point or none")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{name} must be a finite number without a unit, not {text!r}")
    return value


def watts(name: str, text: str) -> float:
    """A power in watts, or with the unit W, mW, dBm or dBW."""
    written = re.fullmatch(r"(.*?\d\.?)\s*(w|mw|dbm|dbw)?", text, re.IGNORECASE)
    if not written or written[2] == "MW":
        raise InputError(f"{name} must be a finite number of watts, or end in mW or dBm, not {text!r}")
    value = real(name, written[1])
    unit = (written[2] or "w").lower()
    if unit.startswith("db") and abs(value) > 1000:
        raise InputError(f"{name}: {text} is no possible power")
    scaled = (10 ** (value / 10) if unit.startswith("db") else value) / (1000 if "m" in unit else 1)
    return value if unit == "w" else float(f"{scaled:.14g}")


def module_name(built_in: Iterable[str]) -> Reader:
    """As typed, except that a built-in name without arguments is put in lower case."""
    return lambda name, text: text.lower() if text.lower() in built_in else as_typed(name, text)
