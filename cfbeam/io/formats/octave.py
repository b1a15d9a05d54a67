"""The text format that Octave's `save` writes by default, whatever the file's extension."""

import math
import re
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cfbeam.io.formats.tree import Array, Budget, Cells, Node, OverLimit, Unreadable

_NAME = "# name: "
_DENSE = re.compile(r"(float )?(complex )?(scalar|matrix|diagonal matrix)|bool( matrix)?|u?int\d+ (scalar|matrix)")


def is_octave(text: str) -> bool:
    return re.search(r"^# name: .*\n# type: ", text[:4096], re.MULTILINE) is not None


def list_octave(text: str) -> dict[str, Node]:
    parser = _Parser(text)
    found = {}
    while parser.find_name():
        name = parser.lines[parser.at].removeprefix(_NAME).strip()
        try:
            found[name] = parser.variable(0, Budget())[1]
        except OverLimit as error:  # the text does not say where the variable ends, so the rest is lost too
            raise OverLimit(f"{name} {error}") from None
    return found


class _Parser:
    def __init__(self, text: str) -> None:
        self.lines = text.split("\n")
        self.at = 0

    def find_name(self) -> bool:
        while self.at < len(self.lines) and not self.lines[self.at].startswith(_NAME):
            self.at += 1
        return self.at < len(self.lines)

    def _next(self) -> str:
        if self.at >= len(self.lines):
            raise EOFError("it ends inside a variable")
        self.at += 1
        return self.lines[self.at - 1]

    def _keys(self) -> dict[str, str]:
        keys = {}
        while self.at < len(self.lines) and self.lines[self.at].startswith("#"):
            if self.lines[self.at].startswith(_NAME):
                break
            key, _, value = self._next()[1:].partition(":")
            keys[key.strip()] = self._next() if key.strip() == "ndims" else value.strip()
        return keys

    def variable(self, depth: int, budget: Budget) -> tuple[str, Node]:
        self.find_name()
        name = self._next().removeprefix(_NAME).strip()
        keys = self._keys()
        kind = keys["type"].removeprefix("global ")
        shape = tuple(
            map(int, keys["ndims"].split() if "ndims" in keys else (keys.get(x, 1) for x in ("rows", "columns")))
        )
        if kind == "cell":
            budget.descend(depth, math.prod(shape))
            return name, Cells(shape, [self.variable(depth + 1, budget)[1] for _ in range(math.prod(shape))])
        if kind in ("scalar struct", "struct"):
            budget.descend(depth, int(keys["length"]))
            fields = dict(self.variable(depth + 1, budget) for _ in range(int(keys["length"])))
            if kind == "struct" and math.prod(shape) == 1:  # its fields are wrapped in cells
                fields = {field: x.items[0] if isinstance(x, Cells) else x for field, x in fields.items()}
            return name, fields
        start = self.at
        self.find_name()
        body = self.lines[start : self.at]
        if kind.startswith("sparse"):
            return name, Array(shape, partial(_sparse, body, shape, int(keys["nnz"])))
        if kind.endswith("range"):
            first, last, step = _numbers(body)[:3]
            count = int((last - first) / step + 1e-9) + 1 if step else 0
            return name, Array((1, count), lambda: (first + step * np.arange(count))[None])
        if _DENSE.fullmatch(kind):
            return name, Array(shape, partial(_dense, body, shape, "diagonal" in kind, "ndims" in keys))
        return name, Unreadable()


def _numbers(lines: list[str]) -> NDArray[Any]:
    words = " ".join(lines).replace("NA", "NaN").split()
    if not any(word.startswith("(") for word in words):
        return np.array(words, dtype=float)
    return np.array([complex(*map(float, word.strip("()").split(","))) for word in words])


def _dense(lines: list[str], shape: tuple[int, ...], diagonal: bool, by_columns: bool) -> NDArray[Any]:
    values = _numbers(lines)
    if diagonal:
        return np.eye(shape[0], shape[1]) * np.pad(values.reshape(min(shape)), (0, shape[1] - min(shape)))
    return values.reshape(shape, order="F" if by_columns else "C")


def _sparse(lines: list[str], shape: tuple[int, ...], count: int) -> NDArray[Any]:
    rows, columns, values = _numbers(lines).reshape(count, 3).T
    dense = np.zeros(shape, values.dtype)
    dense[rows.real.astype(int) - 1, columns.real.astype(int) - 1] = values
    return dense
