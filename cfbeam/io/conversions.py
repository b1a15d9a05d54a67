"""Other tools' channel arrays as samples `[B, M, K, N]` for `SampledChannel`. Those tools are never imported."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cfbeam.errors import InputError, check_choice, check_count


def _complex(name: str, given: Any, axes: str) -> Tensor:
    def tensor(x: Any) -> Tensor:
        return x if isinstance(x, Tensor) else torch.from_numpy(np.array(x))

    parts = [tensor(part) for part in (given if isinstance(given, tuple) else [given])]
    x = parts[0]
    if len(parts) == 2 and all(part.is_floating_point() for part in parts):
        x = torch.complex(*parts)
    elif len(parts) != 1:
        raise InputError(f"{name} must be one complex array, or its real and imaginary parts")
    if not x.is_complex() or x.ndim != len(axes.split(",")):
        raise InputError(f"{name} must be complex with the axes [{axes}], not {x.dtype} {list(x.shape)}")
    return x


def _one_antenna(x: Tensor, axis: int, ue_antenna: int | None) -> Tensor:
    count = x.shape[axis]
    if (ue_antenna is None and count > 1) or not 0 <= (ue_antenna or 0) < count:
        raise InputError(
            f"the UEs have {count} antenna(s) and cfbeam's have one: choose ue_antenna from 0 to {count - 1}"
        )
    return x.select(axis, ue_antenna or 0)


def from_sionna_rt(cfr: Any, *, aps: str, ue_antenna: int | None = None) -> Tensor:
    """Samples `[time · frequency, M, K, N]` from Sionna RT's `paths.cfr(..., normalize=False)`.

    Either side gives the same samples, as a ray's gain is the same in both directions.

    Args:
        cfr: `[rx, rx_ant, tx, tx_ant, time, frequency]`, complex or as a pair of real and imaginary parts.
        aps: which side the APs are, `"tx"` or `"rx"`.
        ue_antenna: which antenna to keep, if the UEs have several.
    """
    check_choice("side", aps, ("tx", "rx"))
    x = _complex("cfr", cfr, "rx, rx_ant, tx, tx_ant, time, frequency")
    x = x if aps == "rx" else x.permute(2, 3, 0, 1, 4, 5)
    return _one_antenna(x, 3, ue_antenna).flatten(-2).permute(3, 0, 2, 1)


def from_sionna_ofdm(h: Any, *, aps: str, ue_antenna: int | None = None) -> Tensor:
    """Samples `[batch · symbol · subcarrier, M, K, N]` from the frequency response of Sionna PHY.

    `h` is `[batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier]`, and the UEs must be in the same places throughout
    the batch. The other arguments are those of `from_sionna_rt`.
    """
    x = _complex("h", h, "batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier")
    return from_sionna_rt(x.movedim(0, 4).flatten(4, 5), aps=aps, ue_antenna=ue_antenna)


def from_deepmimo(channels: Sequence[Any], *, subcarriers: int, ue_antenna: int | None = None) -> Tensor:
    """Samples `[subcarrier, M, K, N]` from DeepMIMO's frequency-domain channels, times √`subcarriers`.

    DeepMIMO divides its channels by that root, which at 512 subcarriers takes 27 dB off every path gain.

    Args:
        channels: one array `[ue, ue_ant, bs_ant, subcarrier]` per base station.
        subcarriers: the OFDM size in DeepMIMO's parameters, however few of them were selected.
        ue_antenna: which antenna to keep, if the UEs have several.
    """
    check_count("subcarriers", subcarriers)
    arrays = [_complex("each base station's array", x, "ue, ue_ant, bs_ant, subcarrier") for x in channels]
    if len({x.shape for x in arrays}) != 1:
        raise InputError(f"the base stations' arrays must have one shape, not {[list(x.shape) for x in arrays]}")
    if arrays[0].shape[-1] > subcarriers:
        raise InputError(f"the arrays hold {arrays[0].shape[-1]} subcarriers, more than subcarriers = {subcarriers}")
    return _one_antenna(torch.stack(arrays), 2, ue_antenna).permute(3, 0, 1, 2) * subcarriers**0.5
