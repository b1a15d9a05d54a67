"""What both commands need of TensorBoard: hyperparameters, and a link that opens it showing the truth."""

import json
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

_TOP_RUN = "defaultExperimentId/."  # TensorBoard's name for the events that lie in the log folder itself


def add_hyperparameters(writer: SummaryWriter, values: Mapping[str, Any]) -> None:
    """For the HParams table, whose metrics are then this run's own scalars. `add_hparams` would add lone dots."""
    cells = {name: _as_cell(value) for name, value in values.items() if value is not None}
    _, start, end = hparams(cells, {})
    events = writer._get_file_writer()
    events.add_summary(start)
    events.add_summary(end)


def _as_cell(value: Any) -> int | float | str:
    if isinstance(value, int | float | str):
        return value
    if not isinstance(value, list | tuple):
        return str(value)
    if len(value) == 1:
        return _as_cell(value[0])
    return " ".join(map(str, value))


def how_to_open(folder: Path, images: Sequence[str] = (), scalars: Sequence[str] = ()) -> str:
    """The command, and a link with smoothing off and the given tags pinned on top."""
    cards: list[dict[str, Any]] = []
    for tag in images:
        cards.append({"plugin": "images", "tag": tag, "runId": _TOP_RUN, "sample": 0})
    for tag in scalars:
        cards.append({"plugin": "scalars", "tag": tag})
    query = "smoothing=0"
    if cards:
        query += "&pinnedCards=" + quote(json.dumps(cards, separators=(",", ":")), safe="/:,")
    logs = shlex.quote(str(folder / "tensorboard"))
    return f"tensorboard --logdir {logs}\n  http://localhost:6006/?{query}#timeseries"
