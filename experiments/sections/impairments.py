"""What each impairment costs in time and memory."""

from sections.bench import Bench

# The paper's job, on the one channel that takes all four.
JOB = "--channel rician-fixed --link uplink"
FLAGS = ("--los-phase-spread 30", "--ageing 0.9", "--adc-bits 3", "--ap-phase-error 20")


def cost(bench: Bench) -> None:
    """The paper's job under each impairment, against the same job in an ideal network."""
    jobs = [bench.seconds(f"{JOB} {flags}", 14) for flags in ("", *FLAGS)]
    ideal, *impaired = bench.medians(*jobs)
    print(f"the paper's job with fixed phases: {ideal:.3f} s per setup")
    for flags, seconds in zip(FLAGS, impaired, strict=True):
        print(f"  {flags}: {seconds / ideal:.2f}x the time")


def memory(bench: Bench) -> None:
    """Peak memory under all four, at ten times the blocks."""
    job = f"{JOB} {' '.join(FLAGS)}"
    base = bench.command(job, 4).gib
    more = bench.command(f"{job} --realizations 10000", 4).gib
    print(f"all four impairments: {base:.2f} GiB; {more / base:.2f}x at 10x blocks")
