"""From the options to the curves that apply, and the refusal of those that ask for nothing."""

import itertools
import json
from dataclasses import fields
from typing import Any

from cfbeam._commands.assembly.modules import Choice, Modules
from cfbeam._commands.assembly.networks import Networks
from cfbeam._commands.options.common import CHOICES, SIZES, SWEPT
from cfbeam.combiners.base import as_combiner
from cfbeam.errors import InputError, unknown
from cfbeam.evaluate.options import EvaluationOptions
from cfbeam.evaluate.study import Curve, Point
from cfbeam.io.settings import key_name
from cfbeam.network.scenario import Scenario
from cfbeam.precoding.base import Precoder

REFERENCE = "l-mmse"


def point_of(scenario: Scenario, options: EvaluationOptions) -> Point:
    def plain(value: Any) -> Any:
        return value[0] if isinstance(value, tuple) and len(value) == 1 else value

    base = Scenario.named(options.scenario)
    values = {f.name: plain(getattr(scenario, f.name)) for f in fields(Scenario) if f.metadata or f.name in SIZES}
    identity = json.dumps({name: x for name, x in values.items() if x != getattr(base, name)}, sort_keys=True)
    sizes = (scenario.aps, scenario.ues, scenario.antennas, scenario.pilots)
    return Point(
        identity,
        sizes,
        scenario.arrays[0],
        scenario.bandwidth * scenario.link_share,
        {name: values[name] for name in options.sweep},
    )


def refuse_idle_options(options: EvaluationOptions, modules: Modules) -> None:
    schemes = {name: modules.get("schemes", name) for name in options.schemes}
    precoders = [name for name, scheme in schemes.items() if isinstance(scheme, Precoder)]
    local = [as_combiner(scheme).local for name, scheme in schemes.items() if name not in precoders]
    if precoders and "downlink" not in options.link:
        raise InputError(f"{precoders[0]} is a precoder, so it is for the downlink, and --link is uplink")
    if options.clustering and "clusters" in options.physics:
        raise InputError("give --clusters or --clustering, not both")
    none = f"and there is none among {' '.join(schemes)}"
    needs = [  # the setting, the value that is always harmless, whether the others have an effect, and why not
        ("decoding", "lsfd", any(local), f"local schemes, {none}"),
        ("bound", "uatf", not all(local), f"centralised schemes that combine, {none}"),
        ("bound", "uatf", "uplink" in options.link, "the uplink, and --link is downlink"),
        ("downlink_power", None, "downlink" in options.link, "the downlink, and --link is uplink"),
        ("downlink_bound", None, "downlink" in options.link, "the downlink, and --link is uplink"),
        ("downlink_power", None, local, f"combiners, {none}; a precoder sets its own powers"),
        ("uplink_power", "full", local, f"combiners, {none}"),
        ("moments", "monte-carlo", local, f"combiners, {none}: a precoder has no closed form"),
    ]
    for name, harmless, effective, reason in needs:
        for value in (value for value in getattr(options, name) if value != harmless and not effective):
            raise InputError(f"--{name.replace('_', '-')} {value} is for {reason}")


def list_curves(options: EvaluationOptions, networks: Networks, modules: Modules) -> list[Curve]:
    """Every combination that applies. A scheme, or a value, for which none does is refused with the reason."""
    asked = [Choice(*values) for values in itertools.product(*(getattr(options, name) or (None,) for name in CHOICES))]
    channels = {name: networks.channel(name) for name in networks.channels}
    kinds = []
    refused: dict[tuple[str, Any], InputError] = {}
    possible: set[tuple[str, Any]] = set()
    for link, channel, scheme in itertools.product(options.link, channels, options.schemes):
        if link == "uplink" and isinstance(modules.get("schemes", scheme), Precoder):
            continue
        found = []
        errors = []
        for choice in asked:
            try:
                found.append(modules.resolve(choice, scheme, link, channels[channel], networks.points[0]))
                possible |= set(choice._asdict().items())
            except InputError as error:
                errors.append(error)
                refused |= dict.fromkeys(choice._asdict().items(), error)
        if not found:
            raise errors[0]
        kinds += [(channel, scheme, link, choice) for choice in dict.fromkeys(found)]
    for setting in refused.keys() - possible:
        raise refused[setting]
    return [Curve(point, *kind) for point in range(len(networks.points)) for kind in kinds]


def varying_settings(options: EvaluationOptions, curves: list[Curve]) -> list[str]:
    """Those with several values, and the downlink bound where it differs by default."""
    bounds = {curve.choice.downlink_bound for curve in curves} - {None}
    return [
        name for name in CHOICES if len(getattr(options, name)) > 1 or (name == "downlink_bound" and len(bounds) > 1)
    ]


def read_reference(options: EvaluationOptions) -> dict[str, Any]:
    """The values that a curve's reference has in place of its own."""
    if not options.reference:
        return next(({"scheme": name} for name in options.schemes if name.lower() == REFERENCE), {})
    several = {name: x for name in (*CHOICES, *SIZES) if len(x := getattr(options, name)) > 1}
    known = {"scheme": options.schemes} | several | options.sweep
    reference = dict[str, Any]()
    for token in options.reference:
        key, _, rest = token.partition("=")
        names, text = (
            ([name], rest.strip())
            if (name := key_name(key).replace("schemes", "scheme")) in known
            else (list(known), token)
        )
        wanted = SWEPT[name](name, text) if names == [name] and name in SWEPT else text.lower()
        found = [(name, x) for name in names for x in known[name] if wanted == (x.lower() if isinstance(x, str) else x)]
        if not found:
            raise unknown(
                "reference", token, (x if isinstance(x, str) else f"{name}={x}" for name in names for x in known[name])
            )
        if len(found) > 1 or found[0][0] in reference:
            raise InputError(
                f"the reference {token!r} is ambiguous; give each setting once, as in {found[0][0]}={found[0][1]}"
            )
        reference.update(found)
    return reference
