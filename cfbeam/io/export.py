"""Setups to files that `load_setups`, NumPy and MATLAB read."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cfbeam.errors import InputError
from cfbeam.io.files import atomic_file
from cfbeam.io.mapping import EXPORTED, FORMAT, axes_of
from cfbeam.network.setup import Setup


def save_setups(setups: Setup | Sequence[Setup], path: str | Path) -> None:
    """Write setups of one size to .npz, or to .mat with MATLAB's axis order and pilots from 1."""
    path = Path(path)
    setup = setups if isinstance(setups, Setup) else Setup.stack(setups)
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path}: the name must end in .npz or .mat")
    arrays: dict[str, Any] = {
        name: value.numpy(force=True) if hasattr(value, "numpy") else np.array(value)
        for name in EXPORTED
        if (value := getattr(setup, "fixed_prelog" if name == "prelog" else name)) is not None
    }
    with atomic_file(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, cfbeam_format=FORMAT, **arrays)
        else:
            import scipy.io

            variables = {EXPORTED[name].variable: _for_matlab(name, array) for name, array in arrays.items()}
            scipy.io.savemat(file, variables | {"cfbeam_format": float(FORMAT)})


def _for_matlab(quantity: str, array: Any) -> Any:
    source = EXPORTED[quantity]
    if source.unit == "complex-m":
        array = array[..., 0] + 1j * array[..., 1]
    array = array + (1.0 if source.unit == "1-based" else 0.0)  # MATLAB's arithmetic wants doubles
    axes = ("setup", *axes_of(quantity, source.unit))
    if array.ndim == 0:
        return array
    array = array.reshape(-1, *array.shape[1 - len(axes) :])
    return array.transpose(sorted(range(array.ndim), key=lambda position: source.axes.index(axes[position])))
