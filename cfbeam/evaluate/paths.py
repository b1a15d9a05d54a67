"""What a study's channels and curves are called in file names and TensorBoard's tags.

A user's name can be any text. Here it becomes harmless, and stays apart from every other name of the study.
"""

from collections.abc import Hashable, Mapping
from typing import TypeVar

from cfbeam.evaluate.study import Curve, Study
from cfbeam.io.files import file_name

Named = TypeVar("Named", bound=Hashable)


def channel_names(study: Study) -> dict[str, str]:
    """By the channel's name as it was given. A built-in name stays as it is."""
    return _kept_apart({curve.channel: file_name(curve.channel) for curve in study.curves})


def curve_folders(study: Study) -> dict[Curve, str]:
    """A relative path for each curve: `scheme/setting/...`, shared by all its channels, links and points."""
    wanted = {}
    for curve in study.curves:
        variant = study.variant(curve)
        parts = [curve.scheme, *(setting.replace(" ", "-") for setting in variant)]
        wanted[curve.scheme, variant] = "/".join(map(file_name, parts))
    folders = _kept_apart(wanted)
    return {curve: folders[curve.scheme, study.variant(curve)] for curve in study.curves}


def _kept_apart(wanted: Mapping[Named, str]) -> dict[Named, str]:
    """`wanted`, with a number after any name that is taken. Case does not count, as on macOS and Windows."""
    taken = {""}
    names = {}
    for key, stem in wanted.items():
        name = stem
        number = 1
        while name.lower() in taken:
            number += 1
            name = f"{stem}_{number}"
        taken.add(name.lower())
        names[key] = name
    return names
