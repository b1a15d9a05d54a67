"""The impairments that the options name."""

from collections.abc import Mapping
from typing import Any

from torch import nn

from cfbeam._commands.catalog.names import IMPAIRMENTS
from cfbeam._commands.options.common import Options

Conditions = Mapping[str, Any]  # a point's values of the options that are no part of its scenario


def built_in(conditions: Conditions) -> list[nn.Module]:
    """The modules for a point's values, in the order in which they act."""
    return [flag.build(conditions[name]) for name, flag in IMPAIRMENTS.items() if name in conditions]


def is_off(name: str, value: Any) -> bool:
    """Whether an impairment has the value at which it changes nothing."""
    return IMPAIRMENTS[name].build(value).is_off


def hardest_conditions(options: Options) -> Conditions:
    """Each named impairment at a value that is not off, if it has one. What suits these suits every point.

    A value out of range raises an `InputError`.
    """
    conditions = {}
    for name in IMPAIRMENTS:
        values = (options.physics[name],) if name in options.physics else options.sweep.get(name, ())
        acting = [value for value in values if not is_off(name, value)]
        if values:
            conditions[name] = (acting or values)[0]
    return conditions
