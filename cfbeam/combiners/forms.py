"""Fast forms: what a combiner declares so that its sums can be had without handing its vectors around."""

from typing import NamedTuple

from torch import Tensor

from cfbeam._numerics.blockwise import joint_mmse, local_mmse, mix
from cfbeam._numerics.linalg import eye, safe_divide
from cfbeam.functional.systems import joint_vectors
from cfbeam.network.setup import Setup


class LocalForm(NamedTuple):
    """V_m = (I + H_m S_m H_mᴴ)⁻¹ H_m S_m B_m on whitened estimates."""

    prior: Tensor  # S_m [..., M, K, K], or the data powers [..., 1, K] for S_m = P
    mixing: Tensor | None = None  # B_m [..., M, K, K], with S_m = P only

    def vectors(self, white: Tensor) -> Tensor:
        v = local_mmse(white, self.prior)
        return v if self.mixing is None else mix(v, self.mixing)


class MMSETerms(NamedTuple):
    """What an exact centralised MMSE combiner knows about its output without applying its vectors."""

    error: Tensor  # e_k = MSE_k / p_k  [B, ..., K]
    gains: Tensor | None  # v_kᴴĥ_l  [B, ..., K, K]
    white: Tensor | None  # the whitened vectors  [B, ..., M, K, N]


class JointForm(NamedTuple):
    """C-MMSE over all APs, on whitened estimates."""

    amplitude: Tensor  # √P [..., K]

    def vectors(self, white: Tensor) -> Tensor:
        return joint_vectors(white, self.amplitude)

    def suits(self, setup: Setup) -> bool:
        """Whether `errors` pays. With K > MN, its K×K system is the larger one."""
        return setup.ues <= setup.aps * setup.antennas

    def errors(self, white: Tensor, vectors: bool) -> MMSETerms:
        error, Z, v = joint_mmse(white, self.amplitude, vectors)
        if Z is None:
            return MMSETerms(error, None, None)
        ratio = safe_divide(self.amplitude[..., :, None], self.amplitude[..., None, :])
        return MMSETerms(error, (eye(Z.shape[-1], Z) - Z) * ratio, v)
