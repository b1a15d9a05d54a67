"""Figures fit for a paper, with one style per scheme. They use no global Matplotlib state."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cfbeam.evaluation.results import Results, Series
from cfbeam.network.setup import Setup
from cfbeam.runs.options import SIZES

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
# Label, colour, marker and line: told apart in greyscale too.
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
}
_OTHERS = (("#7B2FBE", "X", "--"), ("#E7298A", "+", "-."), ("#66A61E", "1", ":"), ("#332288", "2", "-"))
_CHANNELS = {
    "rician-fixed": "Rician, fixed phase",
    "rician-random": "Rician, random phase",
    "rayleigh": "Rayleigh",
    "samples": "Channel samples",
}
_AXES = {"aps": "APs, M", "ues": "UEs, K", "antennas": "Antennas per AP, N", "pilots": "Pilots"}
_STATISTICS = {"mean": "Mean {} SE (bit/s/Hz)", "sum": "Sum {} SE (bit/s/Hz)"}


def distinct(series: Sequence[Series], field: str) -> list[Any]:
    return list(dict.fromkeys(getattr(s.key, field) for s in series))


def _look(scheme: str, schemes: Sequence[str]) -> dict[str, Any]:
    others = [name for name in schemes if name.lower() not in _SCHEMES]
    look = _SCHEMES.get(scheme.lower()) or (
        scheme if len(scheme) < 36 else f"…{scheme[-34:]}",
        *_OTHERS[others.index(scheme) % len(_OTHERS)],
    )
    return dict(zip(("label", "color", "marker", "linestyle"), look, strict=True)) | {"markerfacecolor": "white"}


def _panels(
    series: Sequence[Series], x_label: str, y_label: str
) -> tuple[Figure, Iterator[tuple[Axes, Series, dict[str, Any]]]]:
    """A panel per channel under one legend, and each series with its panel and look."""
    channels, schemes = distinct(series, "channel"), distinct(series, "scheme")
    looks = {scheme: _look(scheme, schemes) for scheme in schemes}
    width = 3.5 if len(channels) == 1 else 7.16  # one or two columns of a journal page
    columns = max(min(int(width / (0.6 + 0.065 * max(len(look["label"]) for look in looks.values()))), len(schemes)), 1)
    figure = Figure(figsize=(width, 2.6 + 0.2 * -(-len(schemes) // columns)), layout="constrained")
    panels = figure.subplots(1, len(channels), sharey=True, sharex=True, squeeze=False)[0]
    for panel, channel in zip(panels, channels, strict=True):
        panel.set(title=_CHANNELS[channel], xlabel=x_label)
    panels[0].set_ylabel(y_label)
    handles = [Line2D([], [], **look) for look in looks.values()]
    labels = [look["label"] for look in looks.values()]
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, handlelength=2.8, columnspacing=1.2
    )
    return figure, ((panels[channels.index(s.key.channel)], s, looks[s.key.scheme]) for s in series)


def _sweep(series: Sequence[Series], swept: str, statistic: str) -> Figure:
    figure, entries = _panels(series, _AXES[swept], _STATISTICS[statistic].format(series[0].key.link))
    values = sorted(distinct(series, swept))
    for panel, first, look in (entry for entry in entries if getattr(entry[1].key, swept) == values[0]):
        curve = sorted((s for s in series if s.key[4:] == first.key[4:]), key=lambda s: s.key)
        mean, low, high = np.array([getattr(s, statistic) for s in curve]).T
        panel.plot(values, mean, **look)
        panel.fill_between(values, low, high, color=look["color"], alpha=0.12, linewidth=0)
        panel.set_xticks(values[:: -(-len(values) // 6)])
    figure.axes[0].set_ylim(bottom=0)
    return figure


def _bars(series: Sequence[Series]) -> Figure:
    figure, entries = _panels(series, "", _STATISTICS["mean"].format(series[0].key.link))
    schemes = distinct(series, "scheme")
    for panel, s, look in entries:
        at = schemes.index(s.key.scheme)
        panel.bar(at, s.mean.value, color=look["color"], alpha=0.35)
        panel.errorbar(at, s.mean.value, np.nan_to_num(s.mean.half_width), capsize=3, **look)
        panel.set_xticks([])
    return figure


def _cdf(series: Sequence[Series]) -> Figure:
    figure, entries = _panels(series, f"{series[0].key.link.capitalize()} SE (bit/s/Hz)", "Share of UEs (CDF)")
    for at, (panel, s, look) in enumerate(entries):
        levels = np.linspace(0, 1, min(s.se.size, 400) + 1)
        se = np.quantile(s.se, levels, method="inverted_cdf")
        step = max(len(levels) // 5, 1)
        panel.plot(se, levels, drawstyle="steps-post", markevery=(step * (at % 5 + 1) // 6, step), **look)
    figure.axes[0].set(ylim=(0, 1), xlim=(0, None))
    return figure


def network_map(setup: Setup) -> Figure:
    """The positions or, where the setup has none, its gains."""
    figure = Figure(figsize=(3.5, 3.7), layout="constrained")
    panel = figure.subplots()
    if setup.ap_positions is None or setup.ue_positions is None:
        image = panel.imshow(10 * (setup.gain / setup.noise_power).log10().numpy(), aspect="auto")
        figure.colorbar(image, label="SNR at 1 W (dB)")
        panel.set(xlabel="UE", ylabel="AP")
        panel.locator_params(integer=True)
        panel.grid(False)
        return figure
    panel.scatter(setup.ap_positions[:, 0], setup.ap_positions[:, 1], marker="^", s=18, color="#000000", label="AP")
    panel.scatter(setup.ue_positions[:, 0], setup.ue_positions[:, 1], marker="o", s=14, color="#D55E00", label="UE")
    panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def sweeps(results: Results) -> Iterator[tuple[str, str, list[Series]]]:
    """For each link and swept size: the size's name, a suffix for the other swept sizes, and the series."""
    swept = [name for name in SIZES if len(distinct(results.series, name)) > 1]
    for name in swept:
        for suffix, series in _groups(results, [other for other in swept if other != name]):
            yield name, suffix, series


def _groups(results: Results, sizes: Sequence[str]) -> Iterator[tuple[str, list[Series]]]:
    for link, *values in itertools.product(*(distinct(results.series, name) for name in ("link", *sizes))):
        where = dict(zip(sizes, values, strict=True))
        yield "".join(f"_{name}{value}" for name, value in where.items()), results.select(link=link, **where)


def se_figures(results: Results) -> Iterator[tuple[str, Figure]]:
    """Every SE figure with its file name. Draw and save them under `STYLE`."""
    for name, suffix, series in sweeps(results):
        for statistic in _STATISTICS:
            yield f"{series[0].key.link}_{statistic}_se_vs_{name}{suffix}", _sweep(series, name, statistic)
    swept = [name for name in SIZES if len(distinct(results.series, name)) > 1]
    for suffix, series in _groups(results, swept):
        if not swept:
            yield f"{series[0].key.link}_mean_se", _bars(series)
        yield f"{series[0].key.link}_cdf{suffix}", _cdf(series)
