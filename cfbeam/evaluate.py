"""Monte Carlo SE of beamforming schemes: `python -m cfbeam.evaluate`, or `evaluate()` from Python."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from cfbeam.evaluation.options import EvaluationOptions
from cfbeam.evaluation.plan import Plan
from cfbeam.evaluation.results import Results, Series, collect
from cfbeam.runs.command import run_command

__all__ = ["Results", "Series", "evaluate", "main"]

_DESCRIPTION = """Spectral efficiency (SE) of beamforming schemes in cell-free massive MIMO.
With no flags: the paper's network, three channels, both links.
Give several sizes, channels, schemes or links to run every combination.

examples:
  %(prog)s --aps 20 40 60 80 100 --link uplink
  %(prog)s --schemes l-mmse team-mmse learned --pilots 10
  %(prog)s --setup-file workspace.mat --out runs/mine"""


def evaluate(
    config: str | Path | None = None,
    *,
    models: Mapping[str, nn.Module] | None = None,
    verbose: bool = False,
    **options: Any,
) -> Results | None:
    """Do what the command does, and return the results. Processes other than rank 0 get None.

    Args:
        config: a YAML file of options.
        models: your own combiners by name, evaluated after the `schemes`.
        verbose: show the progress bar and print the table.
        options: the command's flags as keywords, such as `aps=[20, 40]` or `uplink_power="max-min"`.
    """
    parsed = EvaluationOptions.create(config, **options)
    schemes = tuple(dict.fromkeys((*parsed.schemes, *(models or {}))))
    return _run(replace(parsed, schemes=schemes), models, verbose)


def _run(
    options: EvaluationOptions, models: Mapping[str, nn.Module] | None = None, verbose: bool = True
) -> Results | None:
    with ExitStack() as resources:
        for module in (part for model in (models or {}).values() for part in model.modules()):
            resources.callback(setattr, module, "training", module.training)
            module.training = False
        plan = Plan(options, models or {})

        # Lightning and Matplotlib take seconds to load, so every mistake above is reported first.
        from cfbeam.evaluation.evaluator import run_jobs
        from cfbeam.evaluation.report import write_report
        from cfbeam.evaluation.tables import format_summary

        folder = run_jobs(plan, resources, verbose)
        if folder is None:
            return None
        results = collect(plan, folder)
        if verbose:
            print(format_summary(results), "", *(f"Note: {note}" for note in results.notes), sep="\n", flush=True)
        write_report(plan, results)
    if verbose:
        print(f"Tables and figures are in {folder}. For the plots: tensorboard --logdir {folder}")
    return results


def main(arguments: Sequence[str] | None = None) -> None:
    """The command, with `arguments` in place of `sys.argv[1:]`."""
    run_command(EvaluationOptions, _run, "python -m cfbeam.evaluate", _DESCRIPTION, arguments)


if __name__ == "__main__":
    main()
