"""Small-scale fading: from a setup to channel vectors in many coherence blocks."""

from cfbeam.channels.base import Channel, Channels, RayleighChannel, RicianChannel, SampledChannel

__all__ = ["Channel", "Channels", "RayleighChannel", "RicianChannel", "SampledChannel"]
