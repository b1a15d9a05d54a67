"""From the unit of a file's variable to cfbeam's: linear gains, watts, metres and pilots from 0."""

import numpy as np

from cfbeam.io.formats.tree import Values
from cfbeam.io.mapping import COMPLEX, LOSS_DB, VariableFault

_MOST_DB = 300
_PER_MILLIWATT = ("mw", "dbm")


def is_decibels(unit: str) -> bool:
    return unit.startswith("db") or unit == LOSS_DB


def zero_in(unit: str) -> float:
    """How a gain or a power of 0 is written in that unit."""
    if unit == LOSS_DB:
        return np.inf
    return -np.inf if is_decibels(unit) else 0.0


def converted(array: Values, quantity: str, unit: str) -> Values:
    """The values `[setup, ...]` in cfbeam's unit and dtype for the quantity."""
    if quantity in COMPLEX:
        return array.astype(np.result_type(array.dtype, np.complex64), copy=False)
    if quantity == "pilots":
        return _pilots(array, unit)
    if quantity in ("ap_positions", "ue_positions"):
        return _metres(array, unit)
    if quantity == "serving":
        return _flags(array)
    if quantity in ("tau_p", "tau_c", "ue_antennas", "streams"):
        return _whole_numbers(array)
    return _linear(array, quantity, unit)


def _linear(array: Values, quantity: str, unit: str) -> Values:
    """A gain, a power or a pre-log factor."""
    array = array.astype(float)
    if unit == LOSS_DB:
        if array.min() < -_MOST_DB:
            raise VariableFault(f"reaches {array.min():.3g}, so it cannot be a loss in dB")
        array = 10 ** (-array / 10)
    elif is_decibels(unit):
        if array.max() > _MOST_DB:
            advice = f" as a gain. Check the sign: a loss needs the unit {LOSS_DB}" if quantity == "gain" else ""
            raise VariableFault(f"reaches {array.max():.3g}, so it cannot be in dB{advice}")
        array = 10 ** (array / 10)
    if (array < 0).any():
        raise VariableFault(f"has negative values, which {quantity} cannot have in the unit {unit}. Is it in dB?")
    return array / 1000 if unit in _PER_MILLIWATT else array


def _metres(array: Values, unit: str) -> Values:
    if unit == "complex-m":
        array = np.stack([array.real, array.imag], -1)
    return array.astype(float)


def _flags(array: Values) -> Values:
    if not np.isin(array, (0, 1)).all():
        raise VariableFault("must hold only 0 and 1")
    return array.astype(bool)


def _whole_numbers(array: Values) -> Values:
    array = array.astype(float)
    if (array != array.round()).any() or np.abs(array).max() > 2**31:
        raise VariableFault("must hold whole numbers below 2^31")
    return array.astype(np.int64)


def _pilots(array: Values, unit: str) -> Values:
    """Pilot indices `[S, K]`, from 0."""
    if unit == "sequences":
        return _pilots_from_sequences(array)
    numbers = _whole_numbers(array)
    if unit == "sets":
        return _pilots_from_sets(numbers)
    return numbers - 1 if unit == "1-based" else numbers


def _pilots_from_sequences(sequences: Values) -> Values:
    """From each UE's pilot sequence, `[S, symbol, K]`."""
    sequences = sequences.astype(complex)
    length = np.linalg.norm(sequences, axis=1, keepdims=True)
    if not length.all():
        raise VariableFault("holds a pilot sequence of zeros")
    directions = sequences / length
    overlap = np.abs(directions.conj().mT @ directions)
    if (np.minimum(overlap, 1 - overlap) > 1e-3).any():
        raise VariableFault(
            "holds sequences that are neither equal nor orthogonal; cfbeam models orthogonal pilots only"
        )
    return _numbered_groups(overlap > 0.5)


def _pilots_from_sets(sets: Values) -> Values:
    """From `[S, member, K]`, where column k lists the UEs on k's pilot."""
    ues = sets.shape[-1]
    if sets.min() < 0 or sets.max() > ues:
        raise VariableFault(f"is out of range: it must list UEs from 1 to {ues}, padded with 0")
    same_pilot = (sets[..., None] == np.arange(1, ues + 1)).any(1)
    return _numbered_groups(same_pilot)


def _numbered_groups(same_pilot: Values) -> Values:
    """Pilot indices `[S, K]`, in order of first use, from an equivalence relation `[S, K, K]`."""
    leader = same_pilot.argmax(-1)  # the first UE on each UE's pilot
    same_leader = leader[:, :, None] == leader[:, None, :]
    if (same_pilot != same_leader).any():
        raise VariableFault("does not split the UEs into groups that share one pilot each")
    is_leader = leader == np.arange(leader.shape[1])
    pilot_of_leader = is_leader.cumsum(1) - 1
    return np.take_along_axis(pilot_of_leader, leader, 1)
