"""Everything that a finished run leaves in its folder besides the raw numbers."""

import textwrap
from pathlib import Path

import matplotlib
import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from cfbeam._commands.assembly.modules import Choice
from cfbeam._commands.assembly.networks import Drop
from cfbeam.evaluate.board import Board
from cfbeam.evaluate.figures import as_card, network_map, se_figures
from cfbeam.evaluate.plan import Plan
from cfbeam.evaluate.results import Results
from cfbeam.evaluate.styles import STYLE
from cfbeam.evaluate.summary import format_latex, format_summary
from cfbeam.evaluate.tables import write_tables
from cfbeam.io.export import save_setups
from cfbeam.io.files import atomic_file, write_text

_PINNED = 4


def write_report(plan: Plan, results: Results, board: Board) -> list[str]:
    """Returns the TensorBoard tags of the figures to lead with."""
    write_tables(results)
    write_text(results.folder / "summary.tex", format_latex(results))
    networks = plan.networks
    writer = board.writer()
    tags = []
    with matplotlib.rc_context(STYLE):
        for name, figure in se_figures(results, plan.study.shared_time):
            tags.append(_save(figure, results.folder / "figures", name, writer))
        setup = Drop(networks, networks.points[-1], 0, plan.stream).unassigned(networks.channels[0])
        _save(network_map(setup), results.folder / "figures", "network", writer)
    scenario = "\n".join(f"{name}: {value}" for name, value in vars(networks.points[0]).items())
    texts = {} if networks.file else {"scenario of the first point": scenario}
    texts |= {"parameters": plan.options.to_yaml(), "summary": "\n".join([format_summary(results), *results.notes])}
    for tag, text in texts.items():
        writer.add_text(tag, textwrap.indent(text, "    "))  # a code block, in which nothing is markup
    board.finish(results)
    if plan.options.export_mat:
        _export_setups(plan, results.folder / "mat")
    return tags[:_PINNED]


def _save(figure: Figure, folder: Path, name: str, writer: SummaryWriter) -> str:
    folder.mkdir(exist_ok=True)
    for form in ("png", "pdf"):
        with atomic_file(folder / f"{name}.{form}") as file:
            figure.savefig(file, format=form, dpi=200)
    writer.add_image(f"figures/{name}", as_card(figure), dataformats="HWC")
    return f"figures/{name}"


@torch.no_grad()
def _export_setups(plan: Plan, folder: Path) -> None:
    """With the pilots and clusters of the first link and the first of each rule."""
    folder.mkdir(exist_ok=True)
    options = plan.options
    networks = plan.networks
    first = Choice(
        pilot_assignment=next(iter(options.pilot_assignment), None), clustering=next(iter(options.clustering), None)
    )
    rules = [rule and rule.cpu() for rule in plan.modules.rules(first)]
    for scenario, point in zip(networks.points, plan.study.points, strict=True):
        size = "M{}_K{}_N{}_P{}".format(*point.sizes) + "".join(f"_{name}{x:.12g}" for name, x in point.values.items())
        for index in range(plan.setups):
            drop = Drop(networks, scenario, index, plan.stream)
            for name in networks.channels:
                setup = drop.channel(name).restrict(drop.setup(name, rules[0], rules[1], options.link[0]))
                save_setups(setup.normalized(), folder / f"{size}_{name}_setup{index}.mat")
