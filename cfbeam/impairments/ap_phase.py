"""APs whose oscillators drift apart between the pilots and the data."""

from torch import Generator, Tensor

from cfbeam._numerics.random import UNIFORM, draw_blocks
from cfbeam.channels.drift import Drift, turned
from cfbeam.channels.phases import GaussianPhase
from cfbeam.channels.vectors import Channels
from cfbeam.estimators.prediction import turned_estimate
from cfbeam.estimators.statistics import Estimate
from cfbeam.impairments.base import Impairment, Redraw, is_number, keep_value


class APPhaseError(Impairment):
    """After the pilots, all of AP m's channels `[B, ..., M, K, N]` turn by φ_m ~ N(0, s²), anew in each block.

    It acts on both links. With a = exp(−s²/2), an aware design gives centralised combiners and precoders the estimate
    a·ĥ, and adds (1 − a²) ĥ_mk ĥ_mkᴴ to C_mk. Local combiners keep their vectors.

    Args:
        degrees: s, as a number or a tensor without axes, which may want a gradient.

    Examples:
        >>> import cfbeam
        >>> setup = cfbeam.Scenario.urban_los(aps=4, ues=3).sample()
        >>> error = cfbeam.APPhaseError(20)
        >>> simulation = cfbeam.Simulation(cfbeam.RicianChannel(), blocks=64, impairments=[error], design="ideal")
        >>> simulation(setup, cfbeam.CentralizedMMSE()).se["downlink"].shape
        torch.Size([3])
    """

    predicts_mean = True
    degrees: float | Tensor

    def __init__(self, degrees: float | Tensor) -> None:
        super().__init__()
        keep_value(self, "degrees", degrees, "ap_phase_error, in degrees,")

    @property
    def is_off(self) -> bool:
        return is_number(self.degrees, 0)

    def forward(self, channels: Channels, generator: Generator | None = None, redraw: Redraw | None = None) -> Tensor:
        h = channels.h
        uniform = draw_blocks(UNIFORM, h.shape[:-2], h, generator)
        return turned(h, GaussianPhase(self.degrees), uniform)

    def predict(self, csi: Estimate, local: bool) -> Estimate:
        return csi if local else turned_estimate(csi, GaussianPhase(self.degrees))

    def fast_form(self) -> Drift:
        return Drift(ap_phase=GaussianPhase(self.degrees))
