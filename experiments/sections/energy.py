"""The search for the most bits per joule, against that for the sum SE."""

from functools import partial

import torch

import cfbeam
from sections.bench import RAYLEIGH, Bench, rng


@torch.no_grad()
def max_ee(bench: Bench) -> None:
    """max-ee with and without sleeping APs, on the network of Ngo et al."""
    batch = cfbeam.Scenario.three_slope().sample(rng(), setups=8).to(bench.device)
    policies: dict[str, cfbeam.DownlinkPower] = {"sum-se": cfbeam.SumSEDownlink()}
    for min_se in (0, 1):
        policies[f"max-ee(min_se={min_se})"] = cfbeam.MaxEEDownlink(min_se)
        policies[f"max-ee(min_se={min_se},sleep=True)"] = cfbeam.MaxEEDownlink(min_se, sleep=True)
    simulation = partial(cfbeam.Simulation, RAYLEIGH, moments="closed-form", links=["downlink"])

    for title, setups in (("8 setups at once", batch), ("one setup", batch[:1])):
        runs = [partial(simulation(downlink_power=each), setups, cfbeam.MaximumRatio()) for each in policies.values()]
        seconds = bench.medians(*map(bench.timed, runs))
        print(f"downlink searches at 100x40, {title}:")
        for name, run, taken in zip(policies, runs, seconds, strict=True):
            outcome = run()
            awake = (outcome.ap_power > 0).sum() / len(setups)
            print(
                f"  {name}: {1000 * taken / len(setups):.0f} ms per setup, {taken / seconds[0]:.1f}x sum-se; "
                f"{outcome.mbit_per_joule.mean():.2f} Mbit/J with {awake:.0f} APs awake"
            )
