"""The problem of UEs with several antennas, in which a stream is a single-antenna UE.

Given a unit receiver u for each stream, the channels H_k u form a `BlockProblem` of K·d UEs.
"""

from typing import NamedTuple

from torch import Tensor

from cfbeam._numerics.duality.problem import BlockProblem
from cfbeam._numerics.eigen import strongest_inputs
from cfbeam._numerics.streams import streams_as_ues, ue_matrices


class StreamProblem(NamedTuple):
    """Channels `h` `[S, M, K, N, L]` in complex128, and each stream's receiver.

    `error_cov` `[S, M, K, N, N]` holds for each antenna of a UE, whose errors are independent, and so for any unit
    receiver too. A stream beyond the rank of its UE's channel has the receiver 0, and is never sent.
    """

    h: Tensor
    receivers: Tensor  # [S, K, L, d]
    error_cov: Tensor | None
    serving: Tensor | None

    @staticmethod
    def strongest(
        h: Tensor, limit: Tensor, streams: int, error_cov: Tensor | None, serving: Tensor | None
    ) -> "StreamProblem":
        """With the strongest eigenvectors of H_kᴴH_k over each UE's own APs, before H was scaled by √`limit`."""
        unscaled = h * limit.rsqrt()[..., None, None, None]
        if serving is not None:
            unscaled = unscaled * serving[..., None, None]
        return StreamProblem(h, strongest_inputs(ue_matrices(unscaled), streams), error_cov, serving)

    @property
    def streams(self) -> int:
        return self.receivers.shape[-1]

    def as_ues(self) -> BlockProblem:
        """The problem in which every stream is a UE."""
        error_cov = None if self.error_cov is None else self.error_cov.repeat_interleave(self.streams, dim=2)
        serving = None if self.serving is None else self.serving.repeat_interleave(self.streams, dim=2)
        return BlockProblem(streams_as_ues(self.h @ self.receivers[:, None]), error_cov, serving)
