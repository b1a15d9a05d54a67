"""The evaluator's options."""

from dataclasses import dataclass

from cfbeam.runs.names import SCHEMES, UPLINK_POWERS
from cfbeam.runs.options import Options, option
from cfbeam.runs.values import as_typed, one_of, switch, whole
from cfbeam.simulation import BOUNDS, LINKS

SETUPS, REALIZATIONS = 40, 1000


@dataclass(frozen=True, kw_only=True)
class EvaluationOptions(Options):
    schemes: tuple[str, ...] = option(
        ("c-mmse", "l-mmse", "gsli-mmse"),
        as_typed,
        "processing",
        f"{', '.join(SCHEMES)}, a checkpoint's path, or package.module:Class",
    )
    link: tuple[str, ...] = option(LINKS, one_of(LINKS), "processing", "either or both")
    bound: str = option("uatf", one_of(BOUNDS), "processing", f"for centralised schemes: {', '.join(BOUNDS)}")
    uplink_power: str = option(
        "full", as_typed, "processing", f"full, {', '.join(UPLINK_POWERS)}, a checkpoint, or module:Class"
    )
    setups: int | None = option(None, whole(), "run", f"networks to average over (default: {SETUPS}, or the file's)")
    realizations: int | None = option(
        None, whole(), "run", f"coherence blocks per setup (default: {REALIZATIONS}, or the file's samples)"
    )
    export_mat: bool = option(False, switch, "your data", "also save each setup as a .mat file")
