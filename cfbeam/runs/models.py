"""The simulation that a run's options describe, and the trial that a user's model gets before the run starts."""

from typing import Any

import torch
from torch import nn

from cfbeam.channels import Channel
from cfbeam.combiners.base import as_combiner, for_dtype, white_vectors
from cfbeam.combiners.locality import check_locality
from cfbeam.errors import InputError
from cfbeam.estimators.draws import Draws
from cfbeam.network.scenario import Scenario
from cfbeam.network.setup import Setup
from cfbeam.numerics.random import Seeds
from cfbeam.runs.names import DOWNLINK_POWERS, ESTIMATORS
from cfbeam.runs.options import Options
from cfbeam.simulation import Simulation

_TRIAL_BLOCKS = 3


def simulation(options: Options, point: Scenario, channel: Channel, **others: Any) -> Simulation:
    return Simulation(
        channel,
        estimator=ESTIMATORS[options.estimator](),
        decoding=options.decoding,
        downlink_power=DOWNLINK_POWERS[options.downlink_power or point.downlink_split](),
        dtype=getattr(torch, options.dtype),
        **others,
    )


@torch.no_grad()
def try_out(name: str, model: nn.Module, trial: Simulation, setup: Setup) -> list[str]:
    """Refuse a combiner whose output has the wrong form or whose claim to be local is false. Returns notes."""
    statistics = trial.estimator.statistics(setup.normalized(), trial.channel, trial.dtype)
    try:
        combiner = for_dtype(as_combiner(model), trial.dtype)
        white_vectors(
            combiner, next(iter(Draws(statistics, _TRIAL_BLOCKS, Seeds((0,))))).csi, combiner.prepare(statistics)
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    check_locality(model, statistics, name)
    return [] if hasattr(model, "local") else [f"{name} does not declare local = True, so it counts as centralised"]
