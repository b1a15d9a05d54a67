"""A file's variables as arrays `[setup, ...]` in cfbeam's axis order and units."""

import numpy as np

from cfbeam.errors import InputError
from cfbeam.io.axes import Sizes, arranged, joined, without_forced_axes
from cfbeam.io.formats.tree import Values
from cfbeam.io.mapping import COMPLEX, QUANTITIES, Source, VariableFault
from cfbeam.io.units import converted, is_decibels
from cfbeam.io.variables import Variables

_COMPLEX_UNITS = ("sequences", "complex-m")


def read_quantities(
    variables: Variables, sources: dict[str, Source], antennas: int | None = None
) -> tuple[dict[str, Values], Sizes]:
    """Each quantity, with a setup axis of full length or 1, and the length of every named axis.

    `antennas` serves a channel whose APs and antennas share one axis.
    """
    sizes = {"part": 2}
    if antennas and "R" not in sources and any(map(_merges_antennas, sources.values())):
        sizes["antenna"] = antennas
    arrays = {}
    for quantity in QUANTITIES:  # the channel comes first and sets the sizes
        if quantity not in sources:
            continue
        source = sources[quantity]
        try:
            array = _as_stored(variables, quantity, source)
            array = arranged(array, quantity, source, sizes, variables.matlab)
            if source.conjugate:
                array = array.conj()
            arrays[quantity] = converted(array, quantity, source.unit)
        except VariableFault as fault:
            raise InputError(f"{variables.path}: {source.variable} {fault}") from None
    return arrays, sizes


def _merges_antennas(source: Source) -> bool:
    return any("*" in axis and "antenna" in axis for axis in source.axes)


def _as_stored(variables: Variables, quantity: str, source: Source) -> Values:
    """The source's finite values, in the file's axes and unit."""
    parts = source.variable.split("+")
    if quantity in COMPLEX and source.variable not in variables and len(parts) == 2:
        real = _as_stored(variables, quantity, source._replace(variable=parts[0].strip()))
        imaginary = _as_stored(variables, quantity, source._replace(variable=parts[1].strip()))
        return joined(real, imaginary)

    array = _number_or_variable(variables, source)
    _check_finite(array, source.unit)
    may_be_complex = quantity in COMPLEX or source.unit in _COMPLEX_UNITS
    if may_be_complex or not np.iscomplexobj(array):
        return array
    if array.imag.any():
        raise VariableFault(f"is complex, but {quantity} must be real")
    return array.real


def _number_or_variable(variables: Variables, source: Source) -> Values:
    try:
        return np.array(float(source.variable))
    except ValueError:
        array = variables[source.variable]
    cell_axes = variables.entry(source.variable).cell_axes
    return without_forced_axes(array, cell_axes, source, variables.matlab)


def _check_finite(array: Values, unit: str) -> None:
    valid = np.isfinite(array)
    if is_decibels(unit) and array.dtype.kind == "f":
        valid = valid | np.isneginf(array)  # a gain of 0
    if not valid.all():
        raise VariableFault("contains NaN or infinity")
