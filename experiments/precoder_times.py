"""Print the seconds per snapshot of `olp` and `wmmse`, alone and in a batch: python precoder_times.py FILE.npz.

It uses only `cfbeam.functional`, so the benchmark can run it on any revision.
"""

import json
import sys
import time
from collections.abc import Callable

import numpy as np
import torch

from cfbeam import functional as F

BATCH = 1024
LEAST_SECONDS = 0.5


def seconds_per_snapshot(precoder: Callable, calls: list[torch.Tensor], powers: tuple[float, float]) -> float:
    """As a user would time it: one call to warm up, and then a loop."""
    precoder(calls[0], *powers)
    snapshots = 0
    start = time.perf_counter()
    while time.perf_counter() - start < LEAST_SECONDS:
        for h in calls:
            precoder(h, *powers)
            snapshots += h.shape[:-3].numel()
    return (time.perf_counter() - start) / snapshots


def main() -> None:
    stored = np.load(sys.argv[1])
    h = torch.from_numpy(stored["snapshots"])
    powers = (float(stored["ap_power"]), float(stored["noise_power"]))
    batch = h[torch.arange(BATCH) % len(h)]
    times = {}
    for precoder in (F.olp, F.wmmse):
        times[f"{precoder.__name__} alone"] = seconds_per_snapshot(precoder, list(h), powers)
        times[f"{precoder.__name__}, {BATCH} at once"] = seconds_per_snapshot(precoder, [batch], powers)
    print(json.dumps(times))


if __name__ == "__main__":
    main()
