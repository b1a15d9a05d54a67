"""Everything that a finished run leaves in its folder besides the raw numbers."""

import shutil
import textwrap
from contextlib import ExitStack
from pathlib import Path

import matplotlib
import matplotlib.image
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from cfbeam.evaluation.figures import STYLE, network_map, se_figures, sweeps
from cfbeam.evaluation.plan import STREAM, Plan
from cfbeam.evaluation.results import Results
from cfbeam.evaluation.tables import format_summary, write_tables
from cfbeam.io.export import save_setups
from cfbeam.io.files import atomic_file, file_name
from cfbeam.runs.options import SIZES


def write_report(plan: Plan, results: Results) -> None:
    write_tables(results)
    board, networks = results.folder / "tensorboard", plan.networks
    shutil.rmtree(board, ignore_errors=True)  # a resumed run would show every point twice
    with SummaryWriter(str(board)) as writer, matplotlib.rc_context(STYLE):
        for name, figure in se_figures(results):
            _save(figure, results.folder / "figures" / name, writer)
        setup, _ = networks.get(networks.points[-1], networks.channels[0], 0, STREAM)
        _save(network_map(setup), results.folder / "figures" / "network", writer)
        scenario = "\n".join(f"{name}: {value}" for name, value in vars(networks.points[0]).items())
        texts = {} if networks.file else {"scenario of the first size": scenario}
        texts |= {"parameters": plan.options.to_yaml(), "summary": "\n".join([format_summary(results), *results.notes])}
        for tag, text in texts.items():
            writer.add_text(tag, textwrap.indent(text, "    "))  # a code block, in which nothing is markup
    _write_curves(plan, results, board)
    if plan.options.export_mat:
        _export_setups(plan, results.folder / "mat")


def _save(figure: Figure, stem: Path, writer: SummaryWriter) -> None:
    stem.parent.mkdir(exist_ok=True)
    for form in ("png", "pdf"):
        with atomic_file(stem.with_suffix(f".{form}")) as file:
            figure.savefig(file, format=form, dpi=200)
    writer.add_image(
        f"figures/{stem.name}", matplotlib.image.imread(stem.with_suffix(".png"))[..., :3], dataformats="HWC"
    )


def _write_curves(plan: Plan, results: Results, board: Path) -> None:
    """Each scheme is a TensorBoard run, so that schemes are overlaid; the step is the swept size."""
    with ExitStack() as stack:
        writers = {name: stack.enter_context(SummaryWriter(str(board / file_name(name)))) for name in plan.schemes}
        for size, suffix, series in list(sweeps(results)) or [(SIZES[0], "", results.series)]:
            for s in sorted(series, key=lambda s: s.key):
                for statistic in ("mean", "sum", "p5"):
                    tag = f"{s.key.link}_{statistic}_se_vs_{size}{suffix}/{s.key.channel}"
                    writers[s.key.scheme].add_scalar(tag, getattr(s, statistic).value, getattr(s.key, size))


def _export_setups(plan: Plan, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for job in plan.jobs:
        point = plan.networks.points[job.point]
        for name in plan.networks.channels:
            setup, channel = plan.networks.get(point, name, job.setup, STREAM)
            size = f"M{point.aps}_K{point.ues}_N{point.antennas}_P{point.pilots}"
            save_setups(channel.restrict(setup).normalized(), folder / f"{size}_{name}_setup{job.setup}.mat")
