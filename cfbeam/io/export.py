"""Setups to files that `load_setups`, NumPy and MATLAB read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from cfbeam.errors import InputError
from cfbeam.io.axes import reordered
from cfbeam.io.files import atomic_file
from cfbeam.io.formats.tree import Values
from cfbeam.io.layouts import EXPORTED, FORMAT
from cfbeam.io.mapping import axes_of
from cfbeam.network.setup import Setup


def save_setups(setups: Setup | Sequence[Setup], path: str | Path) -> None:
    """Write setups to a file that `load_setups`, NumPy and MATLAB read. It is written whole or not at all.

    An `.npz` has each array under its name in `Setup`, with the setups first. A `.mat` follows MATLAB's habits: `R` is
    N×N×M×K×setups, `pilotIndex` counts from 1, and positions are complex.

    Args:
        setups: one setup, a batch, or a list of setups of one size.
        path: a name that ends in `.npz` or `.mat`.

    Examples:
        >>> import pathlib, tempfile
        >>> import cfbeam
        >>> setups = cfbeam.Scenario.urban_los(aps=6, ues=4).sample(setups=3)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "setups.mat")
        ...     cfbeam.save_setups(setups, path)
        ...     len(cfbeam.load_setups(path))
        3
    """
    path = Path(path)
    setup = setups if isinstance(setups, Setup) else Setup.stack(setups)
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .npz or .mat")
    if setup.distortion is not None:
        raise InputError(f"{path}: a setup file has no place for the distortion; save setup.replace(distortion=None)")
    arrays = _arrays(setup)
    version = FORMAT if "ue_antennas" in arrays else 1  # so that a release which would misread it refuses it
    with atomic_file(path) as file:
        if suffix == ".npz":
            np.savez(file, cfbeam_format=version, **arrays)
        else:
            import scipy.io

            variables = {EXPORTED[name].variable: _for_matlab(name, array) for name, array in arrays.items()}
            scipy.io.savemat(file, variables | {"cfbeam_format": float(version)})


def _arrays(setup: Setup) -> dict[str, Any]:
    """The exported quantities that the setup has."""
    arrays = {}
    for quantity in EXPORTED:
        value = setup.fixed_prelog if quantity == "prelog" else getattr(setup, quantity)
        if isinstance(value, Tensor):
            arrays[quantity] = value.numpy(force=True)
        elif value is not None:
            arrays[quantity] = np.array(value)
    if setup.ue_antennas == 1:  # such a file leaves the number to whoever reads it
        del arrays["ue_antennas"]
    return arrays


def _for_matlab(quantity: str, array: Values) -> Values:
    source = EXPORTED[quantity]
    if source.unit == "complex-m":
        array = array[..., 0] + 1j * array[..., 1]
    offset = 1.0 if source.unit == "1-based" else 0.0
    array = array + offset  # this also turns integers and flags into doubles, which MATLAB's arithmetic wants
    if array.ndim == 0:
        return array
    own_axes = axes_of(quantity, source.unit)
    array = array.reshape(-1, *array.shape[-len(own_axes) :])
    return reordered(array, ["setup", *own_axes], source.axes)
