"""How schemes, channels and swept values are shown. Curves can be told apart in greyscale too."""

from collections.abc import Sequence
from typing import Any

from cfbeam.evaluate.results import Series, distinct

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # publishers reject Type 3 fonts
    "text.parse_math": False,  # users' names are plain text
    "text.usetex": False,
}
# Label, colour, marker and line.
_SCHEMES = {
    "c-mmse": ("C-MMSE", "#000000", "s", "-"),
    "l-mmse": ("L-MMSE", "#0072B2", "o", "--"),
    "gsli-mmse": ("GSLI-MMSE", "#D55E00", "^", "-."),
    "team-mmse": ("Team MMSE", "#009E73", "D", "-"),
    "fixed-alpha": ("Fixed α", "#E69F00", "x", "--"),
    "learned": ("Learned", "#CC79A7", "*", ":"),
    "mr": ("MR", "#888888", "v", ":"),
    "obe": ("OBE", "#882255", "P", "-."),
    "l-rzf": ("Local RZF", "#999933", "<", ":"),
    "lp-mmse": ("LP-MMSE", "#56B4E9", ">", "-."),
    "p-mmse": ("P-MMSE", "#AA4499", "p", "--"),
    "p-rzf": ("P-RZF", "#44AA99", "h", ":"),
    "c-mr": ("Centralised MR", "#8C564B", "d", "-"),
    "c-obe": ("Centralised OBE", "#332288", "H", "-"),
    "l-obe": ("Local OBE", "#CC6677", "+", ":"),
    "fzf": ("Full-pilot ZF", "#117733", "<", "--"),
    "ppzf": ("Protective partial ZF", "#DDAA33", ">", "-."),
    "small-cell": ("Small cells", "#CC3311", "s", "--"),
    "mrt": ("MRT", "#BBBBBB", "1", ":"),
    "zf": ("ZF", "#33BBEE", "<", "--"),
    "rzf": ("RZF", "#009988", ">", "-."),
    "olp": ("OLP", "#004488", "D", "-"),
    "wmmse": ("WMMSE", "#997700", "p", "-"),
    "learned-olp": ("Learned OLP", "#EE3377", "*", ":"),
    "learned-wmmse": ("Learned WMMSE", "#EE7733", "x", ":"),
}
_OTHERS = (("#7B2FBE", "X", "--"), ("#8C510A", "+", "-."), ("#66A61E", "1", ":"), ("#332288", "2", "-"))
CHANNELS = {
    "rician-fixed": "Rician, fixed phase",
    "rician-random": "Rician, random phase",
    "rayleigh": "Rayleigh",
    "samples": "Channel samples",
    "snapshots": "Snapshots",
}
_AXES = {
    "aps": "APs, M",
    "ues": "UEs, K",
    "antennas": "Antennas per AP, N",
    "pilots": "Pilots",
    "tau_c": "Coherence block (symbols)",
    "ue_power": "UE power (W)",
    "ap_power": "AP power limit (W)",
    "area": "Side of the square (m)",
    "height": "AP height above the UEs (m)",
    "bandwidth": "Bandwidth (Hz)",
    "noise_density_dbm": "Noise density (dBm/Hz)",
    "cells": "Cells (0 is cell-free)",
    "los_loss_db": "LoS path loss at 1 m (dB)",
    "nlos_loss_db": "NLoS path loss at 1 m (dB)",
    "los_loss_slope_db": "LoS path loss (dB per decade)",
    "nlos_loss_slope_db": "NLoS path loss (dB per decade)",
    "rician_factor_db": "Rician factor at 0 m (dB)",
    "rician_factor_slope_db": "Fall of the Rician factor (dB/m)",
    "shadowing_distance": "Shadowing distance (m)",
    "angular_spread": "Angular spread (degrees)",
}
_LINES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9", "#882255")


def axis_label(name: str) -> str:
    return _AXES.get(name) or name.replace("_db", " (dB)").replace("_", " ").capitalize().replace("(db)", "(dB)")


def _short(text: str) -> str:
    return text if len(text) < 36 else f"…{text[-34:]}"


def looks(series: Sequence[Series]) -> dict[str, dict[str, Any]]:
    """By label. The scheme sets colour and marker. Variants differ in their line, and for one scheme in colour."""
    schemes = distinct(series, "scheme")
    found = {}
    others = [name for name in schemes if name.lower() not in _SCHEMES]
    variants = list(dict.fromkeys(s.variant for s in series))
    for s in series:
        scheme = s.key.scheme
        at = variants.index(s.variant)
        name, colour, marker, line = _SCHEMES.get(scheme.lower()) or (
            _short(scheme),
            *_OTHERS[others.index(scheme) % len(_OTHERS)],
        )
        colour = _COLOURS[at % len(_COLOURS)] if len(schemes) == 1 and len(variants) > 1 else colour
        found[s.label] = {
            "label": ", ".join((name, *map(_short, s.variant))),
            "color": colour,
            "marker": marker,
            "linestyle": _LINES[at % len(_LINES)] if len(variants) > 1 else line,
            "markerfacecolor": colour if at % 2 else "white",
        }
    return found
