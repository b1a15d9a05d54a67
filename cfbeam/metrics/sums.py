"""Running sums over chunks of blocks, in double precision, that end as `Moments`.

Vectors and channels arrive whitened, so that their products are of order 1 in any units.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam.combiners.base import MMSETerms
from cfbeam.estimators.statistics import Statistics
from cfbeam.metrics.moments import Moments
from cfbeam.network.setup import Setup
from cfbeam.numerics.blockwise import Correlation, correlate, correlate_mmse, energy_sum, outer_sum, stack_aps
from cfbeam.numerics.linalg import abs2, diagonal, eye, safe_divide, safe_sqrt
from cfbeam.numerics.subsets import members, put, take_blocks

_GAINS_PER_STEP = 2**20


class Frame(NamedTuple):
    """The whitened coordinates of the vectors and channels."""

    setup: Setup
    noise_cov: Tensor  # [..., M, N, N]
    analytic: Statistics | None  # set where the "channels" are estimates and the error is averaged analytically

    @staticmethod
    def of(statistics: Statistics) -> "Frame":
        return Frame(statistics.setup, statistics.white_noise_cov, statistics if statistics.independent_error else None)


class Sums:
    """What all sums share. `pairs` asks for each pair's variance, which the downlink and power control need."""

    def __init__(self, frame: Frame, pairs: bool) -> None:
        self.frame, self.pairs, self.blocks = frame, pairs, 0
        self.totals: dict[str, Tensor] = {}

    def add(self, v: Tensor, h: Tensor) -> None:
        raise NotImplementedError

    def moments(self) -> Moments:
        raise NotImplementedError

    def _add(self, **parts: Tensor | None) -> None:
        for name, part in parts.items():
            if part is not None and name in self.totals:
                self.totals[name].add_(part)
            elif part is not None:
                self.totals[name] = part.to(torch.promote_types(part.dtype, torch.float64), copy=True).resolve_conj()

    def _add_energy(self, v: Tensor) -> None:
        if self.pairs or self.frame.analytic is None:
            self._add(outer=outer_sum(v))
        else:
            self._add(energy=energy_sum(v))

    def _means(self) -> dict[str, Tensor]:
        return {name: total / self.blocks for name, total in self.totals.items()}

    def _unseen(self, means: dict[str, Tensor]) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """What the drawn channels leave out: all of it per (m, k), the noise alone, and E vᴴC_l v per (m, k, l)."""
        if "energy" in means:  # noise plus estimation error is white
            return means["energy"], None, None
        outer, analytic = means["outer"], self.frame.analytic
        noise = (outer * self.frame.noise_cov[..., None, :, :].conj()).real.sum((-2, -1)).clamp(min=0)
        if analytic is None:
            return noise, noise, None
        errors = (outer.flatten(-2) @ analytic.white_error_cov.flatten(-2).mH).real.clamp(min=0)
        return diagonal(outer).real.sum(-1), noise, errors


class LocalSums(Sums):
    """Per-AP sums for a local combiner and independent APs, where products across APs are products of means."""

    def __init__(self, frame: Frame, pairs: bool) -> None:
        super().__init__(frame, pairs)
        serving = frame.setup.serving
        self.served = None if serving is None else members(serving)
        self.correlation: Correlation | None = None

    def add(self, v: Tensor, h: Tensor) -> None:
        self.blocks += len(v)
        if self.served is not None:
            v = take_blocks(v, self.served)
        correlate(v, h, self.frame.setup.power, self._correlation(v, h))
        self._add_energy(v)

    def add_mmse(self, h: Tensor, prior: Tensor) -> None:
        """The same for v = `local_mmse(h, prior)`, where `h` are estimates and every AP serves every UE."""
        self.blocks += len(h)
        norms = correlate_mmse(h, prior, self.frame.setup.power, self._correlation(h, h))
        self._add(**{"outer" if self.pairs else "energy": norms})

    def _correlation(self, v: Tensor, h: Tensor) -> Correlation:
        if self.correlation is None:
            self.correlation = Correlation.zeros(v, h, self.pairs)
            self.totals |= {name: x for name, x in self.correlation._asdict().items() if x is not None}
        return self.correlation

    def _means(self) -> dict[str, Tensor]:
        means = super()._means()
        if self.served is None:
            return means
        return {name: put(mean, self.served, self.frame.setup.ues) for name, mean in means.items()}

    def moments(self) -> Moments:
        setup, means = self.frame.setup, self._means()
        (unseen, noise, errors), coherent = self._unseen(means), abs2(means["gain"])
        residual = unseen + (means["received"] - (coherent * setup.power[..., None, None, :]).sum(-1)).clamp(min=0)
        if not self.pairs:
            return Moments(setup, means["gain"], residual)
        assert noise is not None
        variance = (means["square"] - coherent).clamp(min=0) + (0 if errors is None else errors)
        return Moments(setup, means["gain"], residual, variance, noise / setup.noise_power)


class DependentSums(LocalSums):
    """Per-AP sums plus the full M×M second moments, for any vectors on any channels.

    `near` also keeps them over the UEs S_k only, for near-optimal LSFD.
    """

    def __init__(self, frame: Frame, pairs: bool, near: bool) -> None:
        super().__init__(frame, pairs)
        setup = frame.setup
        self.counted = {"across_aps": setup.power[..., None, :]}
        if near:
            self.counted["across_aps_near"] = setup.power[..., None, :] * setup.neighbours
        self.across = Sums(frame, pairs)

    def add(self, v: Tensor, h: Tensor) -> None:
        super().add(v, h)
        # Double precision, because these matrices are inverted after the means' products have cancelled.
        step = max(_GAINS_PER_STEP // (v.shape[1:-1].numel() * h.shape[-2]), 4)
        for v_part, h_part in zip(v.split(step), h.split(step), strict=True):
            gains = torch.einsum("b...mkn,b...mln->...kmbl", v_part.conj(), h_part).to(torch.complex128)
            for name, power in self.counted.items():
                rows = (gains * safe_sqrt(power)[..., None, None, :]).flatten(-2)
                self.across._add(**{name: rows @ rows.mH})
            self.across._add(gain=gains.sum(-2))

    def moments(self) -> Moments:
        moments, (unseen, noise, errors) = super().moments(), self._unseen(self._means())
        mean, matrices = self.across.totals["gain"] / self.blocks, {}
        for name, power in self.counted.items():
            if errors is not None and noise is not None:
                unseen = noise + (errors * power[..., None, :, :]).sum(-1)
            second = self.across.totals[name] / self.blocks
            # The tiny load covers rounding in the difference, which would otherwise break definiteness at high SNR.
            load = unseen.mT + 1e-14 * diagonal(second).real
            matrices[name] = second - (mean * power[..., None, :]) @ mean.mH + load.diag_embed()
        return replace(
            moments,
            mean=mean.transpose(-3, -2),
            across_aps=matrices["across_aps"],
            across_aps_near=matrices.get("across_aps_near"),
        )


class JointSums(Sums):
    """Sums of the gains added over the APs, for a centralised combiner. `rate` adds the instantaneous bound."""

    def __init__(self, frame: Frame, pairs: bool, rate: bool = False) -> None:
        super().__init__(frame, pairs)
        self.rate = rate

    def add(self, v: Tensor, h: Tensor) -> None:
        self.blocks += len(v)
        power, rows = self.frame.setup.power, stack_aps(v)
        gains = (stack_aps(h) @ rows.mH).mT
        own, others = diagonal(gains).to(torch.complex128), self._off_diagonal(gains)
        interference = (others * power[..., None, :]).sum(-1)
        self._add(own=own.sum(0), own_square=abs2(own).sum(0), disturbance=interference.sum(0), others=others.sum(0))
        self._add_energy(v)
        if self.rate:
            self._add(rate=safe_divide(power * abs2(own), interference + abs2(rows).sum(-1)).log1p().sum(0))

    def add_mmse(self, terms: MMSETerms) -> None:
        """The same from the MMSE error alone: v_kᴴĥ_k = 1 − e_k, and everything else adds p_k e_k (1 − e_k)."""
        self.blocks += len(terms.error)
        power, error = self.frame.setup.power, terms.error.double().clamp(max=1)
        # Errors, not gains, are summed: at high SNR the gains' variance is below their rounding.
        self._add(error=error.sum(0), error_square=error.square().sum(0))
        self._add(disturbance=(power * error * (1 - error)).sum(0), rate=-error.log().sum(0) if self.rate else None)
        if terms.gains is not None and terms.white is not None:
            self._add(others=self._off_diagonal(terms.gains).sum(0))
            self._add_energy(terms.white)

    def _off_diagonal(self, gains: Tensor) -> Tensor:
        return abs2(gains) * (1 - eye(gains.shape[-1], gains.real))

    def moments(self) -> Moments:
        setup, means = self.frame.setup, self._means()
        if "error" in means:
            own, spread = (1 - means["error"]).to(torch.complex128), means["error_square"] - means["error"].square()
            residual = means["disturbance"]
        else:
            own, spread = means["own"], means["own_square"] - abs2(means["own"])
            residual = means["disturbance"] + self._unseen(means)[0].sum(-2)
        spread = spread.clamp(min=0)
        mean, residual = own.diag_embed()[..., None, :, :], (residual + setup.power * spread)[..., None, :]
        if not self.pairs:
            return Moments(setup, mean, residual, rate=means.get("rate"))
        _, noise, errors = self._unseen(means)
        assert noise is not None
        variance = means["others"] + spread.diag_embed() + (0 if errors is None else errors.sum(-3))
        return Moments(setup, mean, residual, variance[..., None, :, :], noise / setup.noise_power, means.get("rate"))
