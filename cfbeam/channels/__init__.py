"""Small-scale fading: from a setup to channel vectors in many coherence blocks."""

from cfbeam.channels.base import Channel
from cfbeam.channels.phases import FixedPhase, PhaseModel, UniformPhase
from cfbeam.channels.rayleigh import RayleighChannel
from cfbeam.channels.rician import RicianChannel
from cfbeam.channels.sampled import SampledChannel
from cfbeam.channels.vectors import Channels

__all__ = [
    "Channel",
    "Channels",
    "FixedPhase",
    "PhaseModel",
    "RayleighChannel",
    "RicianChannel",
    "SampledChannel",
    "UniformPhase",
]
