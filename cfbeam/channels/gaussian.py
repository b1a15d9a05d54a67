"""The Gaussian model h = los e^{jθ} + R^½ w, as a map from white draws w to channels."""

import torch
from torch import Tensor

from cfbeam._numerics.blockwise import transform
from cfbeam._numerics.linalg import psd_factor, safe_sqrt
from cfbeam._numerics.random import to_phasors
from cfbeam.channels.phases import PhaseModel
from cfbeam.channels.vectors import Channels
from cfbeam.network.setup import Setup


class GaussianFading:
    """Factorises a setup's covariances once, for any number of blocks."""

    def __init__(self, setup: Setup, phase: PhaseModel, dtype: torch.dtype) -> None:
        self.setup = setup
        self.phase = phase
        self.los = setup.los.to(dtype)
        gain = setup.uncorrelated
        self.correlated = gain is None
        if gain is None:
            self.root = psd_factor(setup.R.to(torch.complex128)).to(dtype)
        else:
            self.root = safe_sqrt(gain).to(dtype.to_real())[..., None]

    def channels(self, normal: Tensor, uniform: Tensor | None) -> Channels:
        """From CN(0, 1) draws `[B, ..., M, K, N]` and, if the phases vary, U(0, 1) draws `[B, ..., M, K]`."""
        scattered = transform(self.root, normal) if self.correlated else self.root * normal
        if uniform is None:
            return Channels(self.setup, scattered + self.los, phase_model=self.phase)
        phased_los = to_phasors(self.phase.turns(uniform))[..., None] * self.los
        return Channels(self.setup, scattered + phased_los, phased_los, phase_model=self.phase)
