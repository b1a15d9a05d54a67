"""A file's variables as arrays `[setup, ...]` in cfbeam's axis order and units."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cfbeam.errors import InputError
from cfbeam.io.mapping import COMPLEX, QUANTITIES, Source, axes_of
from cfbeam.io.variables import Variables

Array = NDArray[Any]


class _Fault(Exception):
    """What is wrong with a variable, as the rest of a sentence that starts with its name."""


def read_quantities(
    variables: Variables, sources: dict[str, Source], antennas: int | None = None
) -> tuple[dict[str, Array], dict[str, int]]:
    """Each quantity, with a setup axis of full length or 1, and the length of every named axis.

    `antennas` serves a channel whose APs and antennas share one axis.
    """
    arrays: dict[str, Array] = {}
    sizes = {"part": 2}
    merged = any("*" in axis and "antenna" in axis for s in sources.values() for axis in s.axes)
    if antennas and merged and "R" not in sources:
        sizes["antenna"] = antennas
    for quantity in (name for name in QUANTITIES if name in sources):  # the channel comes first and sets the sizes
        source = sources[quantity]
        try:
            array = _arrange(_raw(variables, quantity, source), quantity, source, sizes, variables.matlab)
            arrays[quantity] = _convert(array.conj() if source.conjugate else array, quantity, source.unit)
        except _Fault as fault:
            raise InputError(f"{variables.path}: {source.variable} {fault}") from None
    return arrays, sizes


def _raw(variables: Variables, quantity: str, source: Source) -> Array:
    if quantity in COMPLEX and source.variable not in variables and source.variable.count("+") == 1:
        return _joined(
            *(_raw(variables, quantity, source._replace(variable=x.strip())) for x in source.variable.split("+"))
        )
    try:
        array = np.array(float(source.variable))
    except ValueError:
        array = _fitted(
            variables[source.variable], variables.entry(source.variable).cell_axes, source, variables.matlab
        )
    no_gain = np.isneginf(array) if source.unit.startswith("db") and array.dtype.kind == "f" else False
    if not (np.isfinite(array) | no_gain).all():
        raise _Fault("contains NaN or infinity")
    if array.dtype.kind == "c" and quantity not in COMPLEX and source.unit not in ("sequences", "complex-m"):
        if array.imag.any():
            raise _Fault(f"is complex, but {quantity} must be real")
        return array.real
    return array


def _joined(real: Array, imaginary: Array) -> Array:
    if real.shape != imaginary.shape or "c" in (real.dtype.kind, imaginary.dtype.kind):
        found = " and ".join(f"{x.dtype} {list(x.shape)}" for x in (real, imaginary))
        raise _Fault(f"must be real and imaginary parts of one shape, not {found}")
    return real + 1j * imaginary


def _split_axes(array: Array, axes: list[str], sizes: dict[str, int]) -> tuple[Array, list[str]]:
    """With each axis such as ap*antenna split, its last factor running fastest."""
    shape = list[int]()
    names = list[str]()
    for axis, length in zip(axes, array.shape, strict=True):
        factors = axis.split("*")
        lengths = [sizes.get(name, -1) for name in factors] if len(factors) > 1 else [-1]
        known = abs(math.prod(lengths))
        if lengths.count(-1) > 1:
            raise _Fault(f"has an axis {axis} that cannot be split unless N is known; give --antennas")
        if length % known or (-1 not in lengths and length != known):
            raise _Fault(f"has shape {list(array.shape)}, but its {axis} axis needs a multiple of {known} entries")
        shape = shape + [length // known if x == -1 else x for x in lengths]
        names = names + factors
    return array.reshape(shape), names


def _fitted(array: Array, cell_axes: int, source: Source, matlab: bool) -> Array:
    """Without the axes that the format forced on it: a vector's second one, or a grid of cells read as a list."""
    if "..." in source.axes or not source.axes:
        return array
    while matlab and array.ndim > len(source.axes) and 1 in array.shape[cell_axes:]:
        array = array.squeeze(max(at for at in range(cell_axes, array.ndim) if array.shape[at] == 1))
    if cell_axes > 1 and array.ndim - len(source.axes) == cell_axes - 1:
        return array.reshape(-1, *array.shape[cell_axes:], order="F")
    return array


def _arrange(array: Array, quantity: str, source: Source, sizes: dict[str, int], matlab: bool) -> Array:
    axes = list(source.axes)
    wanted = axes_of(quantity, source.unit)
    shape = array.shape
    if quantity == "ap_power" and (array == array.flat[0]).all():
        return array.flat[:1]
    if not wanted:
        if (array != array.flat[0]).any():
            raise _Fault("must be one number for all setups")
        return array.flat[:1]
    if quantity.endswith("power") and array.size == 1:
        return np.full((1, sizes["ue"]), array.flat[0])
    if len(wanted) == 1 and array.size == max(shape, default=1) == sizes[wanted[0]]:  # a row or a column
        return array.reshape(1, -1)

    if matlab:
        array = array.reshape(*shape, *[1] * (len(axes) - (axes[0] == "...") - array.ndim))
    if axes[0] == "..." and array.ndim >= len(wanted):
        array = array.reshape(-1, *array.shape[-len(wanted) :])
        axes[0] = "setup"
    if array.ndim != len(axes) or "..." in axes:
        raise _Fault(f"has shape {list(shape)}, which does not fit the axes {','.join(source.axes)}")
    array, axes = _split_axes(array, axes, sizes)
    if quantity == "snapshots" and "antenna" not in axes:
        array = array[..., None]
        axes = [*axes, "antenna"]
    if "setup" not in axes:
        array = array[None]
        axes = ["setup", *axes]
    if "xy" in axes:
        if array.shape[axes.index("xy")] not in (2, 3):
            raise _Fault(f"has shape {list(shape)}: read as {','.join(source.axes)}, it needs 2 or 3 coordinates")
        array = array.take((0, 1), axes.index("xy"))  # a setup's positions serve its map only
    for axis, length in zip(axes, array.shape, strict=True):
        if sizes.setdefault(axis, length) != length and (axis, length) != ("setup", 1):
            raise _Fault(
                f"has shape {list(shape)}: read as {','.join(source.axes)}, its {axis} axis "
                f"has length {length} where {sizes[axis]} is needed"
            )
    if "part" in axes:
        array = _joined(*np.moveaxis(array, axes.index("part"), 0))
        axes.remove("part")
    order = ("setup", *wanted)
    return array.transpose(sorted(range(array.ndim), key=lambda position: order.index(axes[position])))


def _convert(array: Array, quantity: str, unit: str) -> Array:
    if quantity in COMPLEX:
        return array.astype(np.result_type(array.dtype, np.complex64), copy=False)
    if unit == "complex-m":
        return np.stack([array.real, array.imag], -1).astype(float)
    if unit == "sequences":
        return _pilots_from_sequences(array)
    array = array.astype(float)
    if quantity == "serving":
        if not np.isin(array, (0, 1)).all():
            raise _Fault("must hold only 0 and 1")
        return array.astype(bool)
    if quantity in ("pilots", "tau_p", "tau_c"):
        if (array != array.round()).any() or np.abs(array).max() > 2**31:
            raise _Fault("must hold whole numbers below 2^31")
        whole = array.astype(np.int64)
        return _pilots_from_sets(whole) if unit == "sets" else whole - (unit == "1-based")
    if unit.startswith("db"):
        if array.max() > 300:
            raise _Fault(f"reaches {array.max():.3g}, so it cannot be in dB")
        array = 10 ** (array / 10)
    if unit != "m" and (array < 0).any():
        raise _Fault(f"has negative values, which {quantity} cannot have in the unit {unit}. Is it in dB?")
    return array / 1000 if unit in ("mw", "dbm") else array


def _number_groups(same_pilot: Array) -> Array:
    """Pilot indices `[S, K]`, in order of first use, from an equivalence relation `[S, K, K]`."""
    leader = same_pilot.argmax(-1)
    if (same_pilot != (leader[:, :, None] == leader[:, None, :])).any():
        raise _Fault("does not split the UEs into groups that share one pilot each")
    return np.take_along_axis((leader == np.arange(leader.shape[1])).cumsum(1) - 1, leader, 1)


def _pilots_from_sequences(sequences: Array) -> Array:
    sequences = sequences.astype(complex)
    length = np.linalg.norm(sequences, axis=1, keepdims=True)
    if not length.all():
        raise _Fault("holds a pilot sequence of zeros")
    unit = sequences / length
    overlap = np.abs(unit.conj().transpose(0, 2, 1) @ unit)
    if (np.minimum(overlap, 1 - overlap) > 1e-3).any():
        raise _Fault("holds sequences that are neither equal nor orthogonal; cfbeam models orthogonal pilots only")
    return _number_groups(overlap > 0.5)


def _pilots_from_sets(sets: Array) -> Array:
    ues = sets.shape[-1]
    if sets.min() < 0 or sets.max() > ues:
        raise _Fault(f"is out of range: it must list UEs from 1 to {ues}, padded with 0")
    return _number_groups((sets[..., None] == np.arange(1, ues + 1)).any(1))
