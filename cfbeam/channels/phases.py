"""The laws of θ, the angle by which a line-of-sight path turns from one coherence block to the next."""

from dataclasses import dataclass

from torch import Tensor


class PhaseModel:
    """The law of θ_mk, which is independent for each link and block, and symmetric about 0.

    A subclass sets `coherence` and writes `turns`. The estimators and Ξ̄ need nothing else.

    Attributes:
        varies: whether θ is drawn at all.
        coherence: c = E e^{jθ}, from 0 for a uniform phase to 1 for a fixed one.
    """

    varies: bool = True
    coherence: float | Tensor = 0.0

    def turns(self, uniform: Tensor) -> Tensor:
        """θ/2π for draws from U(0, 1), in the same shape: the inverse of its distribution function."""
        raise NotImplementedError

    def between_ues(self, identity: Tensor) -> Tensor:
        """E e^{j(θ_l − θ_k)} `[K, K]`: 1 on the diagonal of `identity`, and c² elsewhere."""
        return identity + self.coherence**2 * (1 - identity)


@dataclass(frozen=True)
class FixedPhase(PhaseModel):
    """θ = 0 in every block, so c = 1."""

    varies = False
    coherence = 1.0

    def turns(self, uniform: Tensor) -> Tensor:
        return 0 * uniform


@dataclass(frozen=True)
class UniformPhase(PhaseModel):
    """θ is uniform on the circle for each link and block, so c = 0."""

    def turns(self, uniform: Tensor) -> Tensor:
        return uniform


def usual_phase(random: bool) -> PhaseModel:
    """One of the paper's two models."""
    return UniformPhase() if random else FixedPhase()
