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
