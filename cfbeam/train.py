"""Training of combiners and power policies on SE: `python -m cfbeam.train`, or `train()` from Python."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import nn

from cfbeam.learning.checkpoint import describe
from cfbeam.runs.command import run_command
from cfbeam.training.options import TrainingOptions
from cfbeam.training.task import Task, Trained

__all__ = ["Trained", "main", "train"]

_DESCRIPTION = """Train a combiner or an uplink power policy on spectral efficiency (SE).
Each step draws a new setup; give several sizes or channels to draw among them.

examples:
  %(prog)s --config experiments/train_learned.yaml
  %(prog)s --model my_module:MyCombiner --aps 20 --ues 10 --steps 300"""


def train(
    config: str | Path | None = None, *, model: nn.Module | str | None = None, verbose: bool = False, **options: Any
) -> Trained | None:
    """Do what the command does, and return the trained model. Processes other than rank 0 get None.

    Args:
        config: a YAML file of options.
        model: a name as for `--model`, or a module to train in place.
        verbose: show the progress bar and print the result.
        options: the command's flags as keywords, such as `objective="max-min"`.
    """
    if isinstance(model, nn.Module):
        return _run(TrainingOptions.create(config, model=describe(model)["model"], **options), model, verbose)
    return _run(TrainingOptions.create(config, model=model, **options), None, verbose)


def _run(options: TrainingOptions, model: nn.Module | None = None, verbose: bool = True) -> Trained | None:
    task = Task(options, model)

    from cfbeam.training.trainer import fit  # Lightning takes seconds to load, so mistakes are reported first

    trained = fit(task, verbose)
    if trained and verbose:
        figures = {"before training": trained.curve[0], "after training": trained.curve[options.steps]}
        print(f"Validation {options.objective} in bit/s/Hz per UE:")
        for name, value in (figures | trained.baselines).items():
            print(f"  {value:8.4f}  {name}")
        flag = "--schemes l-mmse" if task.system.uplink_power is None else "--uplink-power"
        print(f"To compare: python -m cfbeam.evaluate {flag} {trained.checkpoint}")
    return trained


def main(arguments: Sequence[str] | None = None) -> None:
    """The command, with `arguments` in place of `sys.argv[1:]`."""
    run_command(TrainingOptions, _run, "python -m cfbeam.train", _DESCRIPTION, arguments)


if __name__ == "__main__":
    main()
