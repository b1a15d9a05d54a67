"""A model's place in the pipeline: the system around it, and the baselines that take its place."""

from dataclasses import replace
from typing import NamedTuple

from torch import nn

from cfbeam._commands.assembly.modules import Choice
from cfbeam._commands.assembly.trials import ROLES
from cfbeam._commands.options.common import CHOICES
from cfbeam.errors import InputError
from cfbeam.learning.unfolded import LearnedDownlink
from cfbeam.network.scenario import Scenario
from cfbeam.train.options import TrainingOptions

MODEL = "the model"  # its name among the parts, which no baseline can have
_DOWNLINK_ONLY = ("precoder", "downlink-power")
_SOFT = ("pilot-assignment", "clustering")


class System(NamedTuple):
    scheme: str
    choice: Choice


def completed(options: TrainingOptions, role: str, model: nn.Module) -> TrainingOptions:
    """The options with the defaults that depend on the model, or an `InputError` for those that do not suit it."""
    link = options.link or ("downlink" if role in _DOWNLINK_ONLY else "uplink")
    own = getattr(model, "objective", None) if type(model).__module__.startswith("cfbeam.") else None
    for name in (name for name in CHOICES if len(getattr(options, name, ())) > 1):
        raise InputError(f"training takes one value of --{name.replace('_', '-')}")
    if options.learning_rate <= 0:
        raise InputError(f"learning_rate must be positive, not {options.learning_rate}")
    if role in _DOWNLINK_ONLY and link != "downlink":
        raise InputError(
            f"{options.model} is a {role.replace('-', ' ')} model, so it is for the downlink, and --link is uplink"
        )
    for name in (
        name for name in ("downlink_power", "downlink_bound") if getattr(options, name) and link != "downlink"
    ):
        raise InputError(
            f"--{name.replace('_', '-')} {getattr(options, name)[0]} is for the downlink, and --link is uplink"
        )
    if options.downlink_power and options.downlink_power[0].partition("(")[0] in ("max-min", "sum-se"):
        raise InputError(f"--downlink-power {options.downlink_power[0]} is a search that gives no gradients")
    if options.combiner and ROLES[role] == "schemes":
        raise InputError(f"--combiner is for power models, and {options.model} is a {role} itself")
    if getattr(options, ROLES[role], None) or (role == "precoder" and options.downlink_power):
        raise InputError(
            f"{options.model} replaces --{'downlink-power' if role == 'precoder' else role}, so leave that out"
        )
    return replace(options, link=link, objective=options.objective or own or "sum-se")


def systems(options: TrainingOptions, role: str, model: nn.Module, point: Scenario) -> tuple[System, dict[str, System]]:
    """The model's, and each baseline's."""
    choice = Choice(*(next(iter(getattr(options, name, ())), None) for name in CHOICES))
    exact = point.gains_only or role in _SOFT or choice.moments == "closed-form" or isinstance(model, LearnedDownlink)
    choice = choice._replace(moments=choice.moments or "closed-form") if role in _SOFT else choice
    optimum = "sum-se" if options.objective == "sum-se" else "max-min"
    usual = {
        "combiner": ("l-mmse", "gsli-mmse", "team-mmse"),
        "precoder": ("rzf", "wmmse" if optimum == "sum-se" else "olp"),
        "uplink-power": ("full", "fractional", "max-min"),
        "downlink-power": (point.downlink_split, optimum),
        "pilot-assignment": ("random", "greedy", "book"),
        "clustering": ("all", "book"),
    }

    def system(name: str) -> System:
        if ROLES[role] == "schemes":
            return System(name, choice)
        return System(options.combiner or ("mr" if exact else "l-mmse"), choice._replace(**{ROLES[role]: name}))

    return system(MODEL), {name: system(name) for name in options.baselines or usual[role]}
