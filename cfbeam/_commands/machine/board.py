"""What both commands need of TensorBoard: hyperparameters, and a link that opens it showing the truth."""

import json
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams


def add_hyperparameters(writer: SummaryWriter, values: Mapping[str, Any]) -> None:
    """For the HParams table, whose metrics are then this run's own scalars. `add_hparams` would add lone dots."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return plain(value[0]) if len(value) == 1 else " ".join(map(str, value))
        return value if isinstance(value, int | float | str) else str(value)

    _, start, end = hparams({name: plain(value) for name, value in values.items() if value is not None}, {})
    for summary in (start, end):
        writer._get_file_writer().add_summary(summary)


def how_to_open(folder: Path, images: Sequence[str] = (), scalars: Sequence[str] = ()) -> str:
    """The command, and a link with smoothing off and the given tags pinned on top."""
    cards: list[dict[str, Any]] = [
        {"plugin": "images", "tag": tag, "runId": "defaultExperimentId/.", "sample": 0} for tag in images
    ]
    cards += [{"plugin": "scalars", "tag": tag} for tag in scalars]
    pinned = f"&pinnedCards={quote(json.dumps(cards, separators=(',', ':')), safe='/:,')}" if cards else ""
    return f"tensorboard --logdir {shlex.quote(str(folder / 'tensorboard'))}\n  http://localhost:6006/?smoothing=0{pinned}#timeseries"
