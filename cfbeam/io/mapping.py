"""Which variable of a file holds which quantity, with what axes and in what unit."""

import difflib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cfbeam.errors import InputError, check_choice
from cfbeam.io.variables import Variables

FORMAT = 1
CHANNEL_QUANTITIES = ("R", "gain", "h", "snapshots")
COMPLEX = ("R", "los", "h", "snapshots")
_LINEAR = ("linear", "linear/noise-w", "linear/noise-mw")
_WATTS = ("w", "mw", "dbm")


class Quantity(NamedTuple):
    axes: tuple[str, ...]  # after the setup axis
    units: tuple[str, ...] = ()  # the first is cfbeam's own


QUANTITIES = {
    "R": Quantity(("ap", "ue", "antenna", "antenna"), _LINEAR),
    "gain": Quantity(("ap", "ue"), (*_LINEAR, "db", "db/noise-w", "db/noise-mw")),
    "h": Quantity(("block", "ap", "ue", "antenna"), _LINEAR),
    "snapshots": Quantity(("ap", "ue", "antenna"), _LINEAR),
    "los": Quantity(("ap", "ue", "antenna"), _LINEAR),
    "pilots": Quantity(("ue",), ("0-based", "1-based", "sequences", "sets")),
    "power": Quantity(("ue",), _WATTS),
    "pilot_power": Quantity(("ue",), _WATTS),
    "serving": Quantity(("ap", "ue")),
    "noise_power": Quantity((), _WATTS),
    "ap_power": Quantity(("ap",), _WATTS),
    "tau_p": Quantity(()),
    "tau_c": Quantity(()),
    "prelog": Quantity(()),
    "ap_positions": Quantity(("ap", "xy"), ("m", "complex-m")),
    "ue_positions": Quantity(("ue", "xy"), ("m", "complex-m")),
}
_OTHER_AXES = {"sequences": ("symbol", "ue"), "sets": ("member", "ue")}


class Source(NamedTuple):
    """Where a quantity is. `variable` may be a number for scalars and powers, and `real+imaginary` for channels."""

    variable: str
    axes: tuple[str, ...]
    unit: str
    conjugate: bool = False


def axes_of(quantity: str, unit: str) -> tuple[str, ...]:
    """The axes that `quantity` has in `unit`, without the setup axis."""
    axes = QUANTITIES[quantity].axes
    return axes[:1] if unit == "complex-m" else _OTHER_AXES.get(unit, axes)


def parse(entries: Sequence[str]) -> dict[str, Source]:
    """Sources from entries of the form `quantity=variable[:axes][:unit][:conjugate]`."""
    sources = {}
    for entry in entries:
        quantity, _, rest = (part.strip() for part in entry.partition("="))
        variable, *details = (part.strip() for part in rest.split(":"))
        conjugate = bool(details) and details[-1].lower() == "conjugate"
        details = details[: len(details) - conjugate]
        if not variable or len(details) > 2:
            raise InputError(f"mapping {entry!r} is not of the form quantity=variable:axes:unit")
        quantity = "R" if quantity == "r" else quantity if quantity == "R" else quantity.lower()
        check_choice("quantity", quantity, QUANTITIES)
        if quantity in sources:
            raise InputError(f"{quantity} is mapped twice")
        units = QUANTITIES[quantity].units
        details = [detail.lower() for detail in details]
        unit = details.pop() if units and details else ""
        if units and unit not in units:
            raise InputError(f"mapping {entry!r} must end in a unit: {', '.join(units)}")
        needed = axes_of(quantity, unit)
        axes = tuple(details[0].replace(" ", "").split(",")) if details else needed if len(needed) < 2 else ()
        optional = {"setup", *["part"] * (quantity in COMPLEX), *["antenna"] * (quantity == "snapshots")}
        named = [part for axis in axes for part in axis.split("*")]
        if conjugate and quantity not in COMPLEX:
            raise InputError(f"mapping {entry!r}: only {', '.join(COMPLEX)} can be conjugated")
        if sorted(named) != sorted([name for name in needed if name not in optional] + list(optional & {*named})):
            raise InputError(f"mapping {entry!r} must list the axes {','.join(needed)} (and setup) in the file's order")
        sources[quantity] = Source(variable, axes, unit, conjugate)
    return sources


# "..." stands for any number of setup axes.
NATIVE = {
    name: Source(name, ("...", *quantity.axes), quantity.units[0] if quantity.units else "")
    for name, quantity in QUANTITIES.items()
    if name != "gain"
}
_BLOCK = parse(["tau_p=tau_p", "tau_c=tau_c"])
_MATLAB = _BLOCK | parse(
    [
        "pilots=pilotIndex:ue,setup:1-based",
        "serving=D:ap,ue,setup",
        "ap_positions=APpositions:ap,setup:complex-m",
        "ue_positions=UEpositions:ue,setup:complex-m",
    ]
)
_BOOK = _MATLAB | parse(["R=R:antenna,antenna,ap,ue,setup:linear/noise-mw", "power=p:ue,setup:mw"])
EXPORTED = _MATLAB | parse(
    [
        "R=R:antenna,antenna,ap,ue,setup:linear",
        "los=los:antenna,ap,ue,setup:linear",
        "power=power:ue,setup:w",
        "pilot_power=pilot_power:ue,setup:w",
        "noise_power=noise_power:w",
        "ap_power=ap_power:ap,setup:w",
        "prelog=prelog",
    ]
)
_WANG = _BLOCK | parse(
    ["R=R_AP:antenna,antenna,ap,ue,setup:linear/noise-w", "power=pv:ue,setup:w", "pilots=Pset:member,ue,setup:sets"]
)
_WANG_LOS = ("HMean_Withoutphase", "H_LoS_Single_real")


def resolve(variables: Variables, entries: Sequence[str]) -> dict[str, Source]:
    """The sources of a known layout, overridden by the user's entries. Entries that name the channel replace it."""
    given = parse(entries)
    channels = [name for name in CHANNEL_QUANTITIES if name in given]
    if len(channels) > 1 or ("los" in given and channels not in ([], ["R"])):
        raise InputError("map one of R (with los, if any), gain, h and snapshots")
    layout = _BLOCK if channels else _recognize(variables, given)
    found = {name: source for name, source in layout.items() if source.variable in variables and name not in given}
    for name, source in found.items():
        if source.axes[-1:] == ("setup",) and variables.entry(source.variable).cell_axes:  # a cell per setup
            found[name] = source._replace(axes=("setup", *source.axes[:-1]))
    return found | given


def _recognize(variables: Variables, given: dict[str, Source]) -> dict[str, Source]:
    path = variables.path
    if "cfbeam_format" in variables:
        if (version := variables["cfbeam_format"].flat[0]) != FORMAT:
            raise InputError(f"{path}: setup format {version} needs a newer cfbeam")
        if variables.matlab:
            return EXPORTED
    if variables.matlab and "R_AP" in variables:
        names = [name for name in _WANG_LOS if name in variables and "los" not in given]
        if len(names) == 2 and not np.array_equal(variables[names[0]], variables[names[1]]):
            raise InputError(
                f"{path}: {' and '.join(names)} differ. Choose one with --map los=NAME:ap*antenna,ue:linear/noise-w"
            )
        return _WANG | parse([f"los={name}:ap*antenna,ue,setup:linear/noise-w" for name in names[:1]])
    if variables.matlab and "R" in variables and "pilotIndex" in variables:
        return _BOOK
    native = ("R" in variables and "pilots" in variables) or "snapshots" in variables
    if native or (not variables.matlab and ("R" in variables or "h" in variables)):
        missing = {name.lower(): name for name in NATIVE if name not in variables and name not in given}
        missing = {
            key: name for key, name in missing.items() if name not in ("snapshots", "prelog")
        }  # rare, so no guess
        for name in sorted(variables.entries.keys() - NATIVE.keys()):
            if close := difflib.get_close_matches(name.lower(), missing, n=1, cutoff=0.8):
                raise InputError(f"{path}: the variable {name!r} is not read. Did you mean {missing[close[0]]!r}?")
        kind = next(name for name in CHANNEL_QUANTITIES if name in variables and name in NATIVE)
        unused = {*CHANNEL_QUANTITIES, *["los"] * (kind != "R")} - {kind}
        return {name: source for name, source in NATIVE.items() if name not in unused}
    raise InputError(
        f"{path}: this is no layout that cfbeam knows. {variables.listing()} Say what they mean with "
        "--map quantity=variable:axes:unit, for example --map gain=beta:ap,ue,setup:db pilots=index:ue,setup:1-based "
        "or, for one channel matrix per drop, --map snapshots=H:setup,ap,ue:linear noise_power=1:w"
    )
