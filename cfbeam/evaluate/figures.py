"""Figures fit for a paper, with one style per scheme. They use no global Matplotlib state."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, NullFormatter
from scipy.ndimage import uniform_filter

from cfbeam.evaluate.quantities import Quantity, Shown, quantities_in
from cfbeam.evaluate.results import Group, Results, groups, sweeps
from cfbeam.evaluate.series import Series, distinct
from cfbeam.evaluate.styles import axis_label, looks, panel_titles
from cfbeam.network.setup import Setup

# Lengths are in inches.
_ONE_COLUMN = 3.5  # of a journal's page
_TWO_COLUMNS = 7.16
_PANEL_HEIGHT = 2.6
_CARD_WIDTH = 5.4
_CARD_HEIGHT = 2.3
_CHARACTER_WIDTH = 0.065
_LEGEND_ROW_HEIGHT = 0.2
_LEGEND_HANDLE_WIDTH = 0.6

_LOGARITHMIC = ("ue_power", "ap_power", "bandwidth")  # if their values span a decade
_MOST_TICKS = 6
_MOST_CDF_STEPS = 400
_CDF_MARKERS = 5


def se_figures(results: Results, throughput: bool = False) -> Iterator[tuple[str, Figure]]:
    """Every SE figure with its file name, the most telling first. Draw and save them under `STYLE`.

    Args:
        results: what to draw.
        throughput: whether to draw the CDFs of the throughput too.
    """
    for name, draw in se_drawings(results, throughput):
        yield name, draw()


def se_drawings(results: Results, throughput: bool = False) -> Iterator[tuple[str, Callable[[], Figure]]]:
    """As `se_figures`, with a function that draws each figure, so that one can fail alone."""
    for quantity in quantities_in(Shown.PLOTS, results.series):
        for swept, group in sweeps(results):
            if quantity in quantities_in(Shown.PLOTS, group.series):  # one link may lack it
                yield f"{group.link}_{quantity.name}_vs_{swept}{group.suffix}", partial(_sweep, group, swept, quantity)
    for group in groups(results, results.swept):
        if throughput:
            yield f"{group.link}_throughput_cdf{group.suffix}", partial(_cdf, group, throughput=True)
        if not results.swept:
            yield f"{group.link}_mean_se", partial(_bars, group)
        yield f"{group.link}_cdf{group.suffix}", partial(_cdf, group)


def network_map(setup: Setup) -> Figure:
    """The positions or, where the setup has none, its gains."""
    figure = Figure(figsize=(_ONE_COLUMN, 3.7), layout="constrained")
    panel = figure.subplots()
    aps = setup.ap_positions
    ues = setup.ue_positions
    if aps is None or ues is None:
        snr_db = 10 * (setup.gain / setup.noise_power).log10()
        image = panel.imshow(snr_db.numpy(), aspect="auto")
        figure.colorbar(image, label="SNR at 1 W (dB)")
        panel.set(xlabel="UE", ylabel="AP")
        panel.locator_params(integer=True)
        panel.grid(False)
        return figure
    panel.scatter(aps[:, 0], aps[:, 1], marker="^", s=18, color="#000000", label="AP")
    panel.scatter(ues[:, 0], ues[:, 1], marker="o", s=14, color="#D55E00", label="UE")
    panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def as_card(figure: Figure) -> np.ndarray:
    """The figure laid out anew for a TensorBoard card, which is about 400 pixels wide, as RGB `[height, width, 3]`."""
    if figure.legends:
        legend = figure.legends[0]
        legend.remove()
        labels = [text.get_text() for text in legend.texts]
        _lay_out(figure, legend.legend_handles, labels, _CARD_WIDTH, _CARD_HEIGHT)
    figure.set_dpi(150)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3]
    # TensorBoard shrinks an image by dropping pixels, which breaks thin strokes unless they are blurred first.
    return uniform_filter(pixels, (2, 2, 1))


class _Panels:
    """An empty figure for some series: a panel for each channel, with shared axes and one legend."""

    def __init__(self, all_series: Sequence[Series], x_label: str, y_label: str) -> None:
        channels = distinct(all_series, "channel")
        width = _ONE_COLUMN if len(channels) == 1 else _TWO_COLUMNS
        characters = int(min(width, _CARD_WIDTH) / len(channels) / _CHARACTER_WIDTH)
        titles = panel_titles(all_series, max(characters, 1))

        self.figure = Figure(layout="constrained")
        panels = self.figure.subplots(1, len(channels), sharey=True, sharex=True, squeeze=False)[0]
        self.first: Axes = panels[0]  # the others follow its limits and ticks
        self._by_channel = dict(zip(channels, panels, strict=True))
        for channel, panel in self._by_channel.items():
            panel.set(title=titles[channel], xlabel=x_label)
        self.first.set_ylabel(y_label)

        self._looks = looks(all_series)
        handles = [Line2D([], [], **look) for look in self._looks.values()]
        labels = [look["label"] for look in self._looks.values()]
        _lay_out(self.figure, handles, labels, width, _PANEL_HEIGHT)

    def panel(self, series: Series) -> Axes:
        return self._by_channel[series.key.channel]

    def look(self, series: Series) -> dict[str, Any]:
        return self._looks[series.label]

    def include(self, x: float, y: float) -> None:
        """Scale the axes as if this point were drawn too. With the origin, a flat curve stays clear of the frame."""
        self.first.update_datalim([(x, y)])
        self.first.autoscale_view()


def _lay_out(figure: Figure, handles: Sequence[Any], labels: Sequence[str], width: float, height: float) -> None:
    """Size the figure, and add as many rows of legend below as the labels need."""
    entry_width = _LEGEND_HANDLE_WIDTH + _CHARACTER_WIDTH * max(map(len, labels))
    entries_that_fit = max(int(width / entry_width), 1)
    columns = min(entries_that_fit, len(labels))
    rows = math.ceil(len(labels) / columns)
    figure.set_size_inches(max(width, entry_width), height + _LEGEND_ROW_HEIGHT * rows)
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False, handlelength=2.8, columnspacing=1.2
    )


def _sweep(group: Group, swept: str, quantity: Quantity) -> Figure:
    """`quantity` against the swept value, with its interval as a band."""
    panels = _Panels(group.series, axis_label(swept), quantity.axis.format(link=group.link))
    values = sorted(distinct(group.series, swept))
    lines: dict[tuple[str, str], list[Series]] = {}
    for series in sorted(group.series, key=lambda series: series.value(swept)):
        lines.setdefault((series.key.channel, series.label), []).append(series)
    for line in lines.values():
        estimate, low, high = np.array([quantity.compute(series) for series in line]).T
        panel = panels.panel(line[0])
        look = panels.look(line[0])
        panel.plot(values, estimate, **look)
        panel.fill_between(values, low, high, color=look["color"], alpha=0.12, linewidth=0)
    panels.include(values[0], 0)
    _set_ticks(panels.first, swept, values)
    panels.first.set_ylim(bottom=0)
    return panels.figure


def _set_ticks(panel: Axes, swept: str, values: list[Any]) -> None:
    spans_a_decade = 0 < 10 * values[0] <= values[-1]
    if swept in _LOGARITHMIC and spans_a_decade:
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        panel.xaxis.set_minor_formatter(NullFormatter())
    elif isinstance(values[0], int):
        stride = math.ceil(len(values) / _MOST_TICKS)
        panel.set_xticks(values[::stride])


def _bars(group: Group) -> Figure:
    """The mean SE of each series."""
    panels = _Panels(group.series, "", f"Mean {group.link} SE (bit/s/Hz)")
    labels = list(dict.fromkeys(series.label for series in group.series))
    for series in group.series:
        panel = panels.panel(series)
        look = panels.look(series)
        position = labels.index(series.label)
        panel.bar(position, series.mean.value, color=look["color"], alpha=0.35)
        panel.errorbar(position, series.mean.value, np.nan_to_num(series.mean.half_width), capsize=3, **look)
        panel.set_xticks([])
    return panels.figure


def _cdf(group: Group, throughput: bool = False) -> Figure:
    """The distribution of the SE, or of the throughput, over all UEs and setups."""
    what = "throughput (Mbit/s)" if throughput else "SE (bit/s/Hz)"
    panels = _Panels(group.series, f"{group.link.capitalize()} {what}", "Share of UEs (CDF)")
    for number, series in enumerate(group.series):
        levels = np.linspace(0, 1, min(series.se.size, _MOST_CDF_STEPS) + 1)
        values = np.quantile(series.se, levels, method="inverted_cdf")
        if throughput:
            values = values * (series.hertz / 1e6)
        # Each curve's markers start at another level, so that those of close curves do not hide each other.
        stride = max(len(levels) // _CDF_MARKERS, 1)
        start = stride * (number % _CDF_MARKERS + 1) // (_CDF_MARKERS + 1)
        look = panels.look(series)
        panels.panel(series).plot(values, levels, drawstyle="steps-post", markevery=(start, stride), **look)
    panels.include(0, 0)
    panels.first.set(ylim=(0, 1), xlim=(0, None))
    return panels.figure
