"""Figures fit for a paper, with one style per scheme. They use no global Matplotlib state."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter
from scipy.ndimage import uniform_filter

from cfbeam.evaluate.results import Results, Series, distinct, groups, sweeps
from cfbeam.evaluate.styles import CHANNELS, axis_label, looks
from cfbeam.network.setup import Setup

_STATISTICS = {"mean": "Mean {} SE (bit/s/Hz)", "sum": "Sum {} SE (bit/s/Hz)", "worst": "Worst UE's {} SE\n(bit/s/Hz)"}
_LOGARITHMIC = ("ue_power", "ap_power", "bandwidth")


def _lay_out(figure: Figure, handles: Sequence[Any], labels: Sequence[str], width: float, height: float) -> None:
    """Size the figure in inches, and add as many rows of legend below as the labels need."""
    longest = 0.6 + 0.065 * max(map(len, labels))
    columns = max(min(int(width / longest), len(labels)), 1)
    figure.set_size_inches(max(width, longest), height + 0.2 * -(-len(labels) // columns))
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, handlelength=2.8, columnspacing=1.2
    )


def as_card(figure: Figure) -> np.ndarray:
    """The figure laid out anew for a TensorBoard card, which is about 400 pixels wide, as RGB `[height, width, 3]`."""
    for legend in figure.legends[:1]:
        legend.remove()
        _lay_out(figure, legend.legend_handles, [text.get_text() for text in legend.texts], 5.4, 2.3)
    figure.set_dpi(150)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    # TensorBoard shrinks an image by dropping pixels, which breaks thin strokes unless they are blurred first.
    return uniform_filter(np.asarray(canvas.buffer_rgba())[..., :3], (2, 2, 1))


def _panels(
    series: Sequence[Series], x_label: str, y_label: str
) -> tuple[Figure, Iterator[tuple[Axes, Series, dict[str, Any]]]]:
    """A panel per channel under one legend, and each series with its panel and look."""
    channels = distinct(series, "channel")
    styles = looks(series)
    figure = Figure(layout="constrained")
    panels = figure.subplots(1, len(channels), sharey=True, sharex=True, squeeze=False)[0]
    for panel, channel in zip(panels, channels, strict=True):
        panel.set(title=CHANNELS[channel], xlabel=x_label)
    panels[0].set_ylabel(y_label)
    handles = [Line2D([], [], **look) for look in styles.values()]
    labels = [look["label"] for look in styles.values()]
    _lay_out(figure, handles, labels, 3.5 if len(channels) == 1 else 7.16, 2.6)  # one or two columns of a journal page
    return figure, ((panels[channels.index(s.key.channel)], s, styles[s.label]) for s in series)


def _sweep(series: Sequence[Series], swept: str, statistic: str) -> Figure:
    figure, entries = _panels(series, axis_label(swept), _STATISTICS[statistic].format(series[0].key.link))
    values = sorted(distinct(series, swept))
    for panel, first, look in (entry for entry in entries if entry[1].value(swept) == values[0]):
        curve = [s for s in series if (s.key.channel, s.label) == (first.key.channel, first.label)]
        mean, low, high = np.array([getattr(s, statistic) for s in sorted(curve, key=lambda s: s.value(swept))]).T
        panel.plot(values, mean, **look)
        panel.fill_between(values, low, high, color=look["color"], alpha=0.12, linewidth=0)
    axis = figure.axes[0]
    if swept in _LOGARITHMIC and 0 < 10 * values[0] <= values[-1]:
        axis.set_xscale("log")
        axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.xaxis.set_minor_formatter(NullFormatter())
    elif isinstance(values[0], int):
        axis.set_xticks(values[:: -(-len(values) // 6)])
    axis.set_ylim(bottom=0)
    return figure


def _bars(series: Sequence[Series]) -> Figure:
    figure, entries = _panels(series, "", _STATISTICS["mean"].format(series[0].key.link))
    labels = list(dict.fromkeys(s.label for s in series))
    for panel, s, look in entries:
        at = labels.index(s.label)
        panel.bar(at, s.mean.value, color=look["color"], alpha=0.35)
        panel.errorbar(at, s.mean.value, np.nan_to_num(s.mean.half_width), capsize=3, **look)
        panel.set_xticks([])
    return figure


def _cdf(series: Sequence[Series], throughput: bool = False) -> Figure:
    quantity = "throughput (Mbit/s)" if throughput else "SE (bit/s/Hz)"
    figure, entries = _panels(series, f"{series[0].key.link.capitalize()} {quantity}", "Share of UEs (CDF)")
    for at, (panel, s, look) in enumerate(entries):
        levels = np.linspace(0, 1, min(s.se.size, 400) + 1)
        values = np.quantile(s.se, levels, method="inverted_cdf") * (s.hertz / 1e6 if throughput else 1)
        step = max(len(levels) // 5, 1)
        panel.plot(values, levels, drawstyle="steps-post", markevery=(step * (at % 5 + 1) // 6, step), **look)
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


def se_figures(results: Results, throughput: bool = False) -> Iterator[tuple[str, Figure]]:
    """Every SE figure with its file name, the most telling first. Draw and save them under `STYLE`."""
    for statistic in _STATISTICS:
        for name, suffix, series in sweeps(results):
            yield f"{series[0].key.link}_{statistic}_se_vs_{name}{suffix}", _sweep(series, name, statistic)
    for suffix, series in groups(results, results.swept):
        if throughput:
            yield f"{series[0].key.link}_throughput_cdf{suffix}", _cdf(series, throughput=True)
        if not results.swept:
            yield f"{series[0].key.link}_mean_se", _bars(series)
        yield f"{series[0].key.link}_cdf{suffix}", _cdf(series)
