"""Sweeps of scenario parameters, as `NAME=V1,V2,…` or as a mapping from names to values."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from cfbeam._commands.options.values import Reader, as_texts
from cfbeam.errors import InputError, check_choice
from cfbeam.io.settings import key_name

_FORM = "NAME=V1,V2,..., as in ue-power=0.01,0.1,1"


def read_sweep(given: object, readers: Mapping[str, Reader]) -> dict[str, tuple[Any, ...]]:
    sweep: dict[str, tuple[Any, ...]] = {}
    for key, texts in _entries(given):
        name = key_name(key)
        check_choice("parameter to sweep", name, readers)
        if name in sweep:
            raise InputError(f"{name} is swept twice")
        if not texts or not all(texts):
            raise InputError(f"the sweep of {name} lacks a value; write {_FORM}")
        sweep[name] = tuple(readers[name](name, text) for text in texts)
        if len(set(sweep[name])) < len(texts):
            raise InputError(f"the sweep of {name} lists a value twice")
    return sweep


def _entries(given: object) -> Iterable[tuple[str, list[str]]]:
    if isinstance(given, Mapping):
        return [(str(key), _split(x) if isinstance(x, str) else as_texts(x)) for key, x in given.items()]
    entries: list[tuple[str, list[str]]] = []
    for item in as_texts(given):
        key, sign, values = item.partition("=")
        if sign:
            entries.append((key, _split(values)))
        elif not entries:
            raise InputError(f"a sweep has the form {_FORM}, not {item!r}")
        elif re.fullmatch(r"[A-Za-z]+,?", item):  # a unit after a space
            entries[-1][1][-1] += item.rstrip(",")
        else:  # YAML splits [a=1,2] at its comma, and a shell at a space
            entries[-1][1].extend(_split(item))
    return entries


def _split(text: str) -> list[str]:
    return [value.strip() for value in text.strip(" []").removesuffix(",").split(",")]
