import pytest
import torch
from helpers import CHANNELS, DOUBLE, ESTIMATORS, close, draw, random_setup

import cfbeam
from cfbeam._numerics.random import Seeds
from cfbeam.estimators.draws import Draws


def covariance(a, b):
    return torch.einsum("b...i,b...j->...ij", a, b.conj()) / len(a)


def sample_xi(csi):
    return (csi.h_hat.conj() @ csi.statistics.W.inverse() @ csi.h_hat.mT).mean(0)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("channel", CHANNELS)
def test_predicted_statistics_match_measured_ones(channel, estimator):
    setup = random_setup(aps=2)
    h, csi = draw(setup.replace(pilot_power=setup.power.flip(0)), channel, 40_000, estimator)
    error = h.h - csi.h_hat
    close(covariance(error, error), csi.error_cov, 0.025)
    close(sample_xi(csi), csi.statistics.xi_mean, 0.025)
    if estimator != "ls":  # the orthogonality principle
        assert covariance(error, csi.h_hat).abs().max() < 0.02 * covariance(h.h, h.h).abs().max()


@pytest.mark.parametrize("channel", CHANNELS)
def test_estimates_drawn_without_the_channel_have_the_same_statistics(channel):
    statistics = cfbeam.MMSEEstimator().statistics(random_setup(aps=2), CHANNELS[channel], DOUBLE)
    h_hat = torch.cat([chunk.csi.h_hat for chunk in Draws(statistics, 40_000, Seeds((0,)))])
    close(sample_xi(cfbeam.Estimate(statistics, h_hat)), statistics.xi_mean, 0.025)


@pytest.mark.parametrize("channel", CHANNELS)
def test_least_squares_is_the_scaled_pilot_signal(channel):
    setup = random_setup()
    h, _ = draw(setup, channel)
    noise = torch.randn(6, 4, 2, 2, dtype=DOUBLE)
    amplitude = (2 * setup.power).sqrt()[:, None]
    received = (setup.pilots[:, None] == setup.pilots).to(DOUBLE) @ (amplitude * h.h) + noise[:, :, setup.pilots]
    close(cfbeam.LeastSquaresEstimator()(h, noise=noise).h_hat, received / amplitude)


def test_only_the_mmse_estimator_can_stand_in_for_the_channel():
    for name in ("phase-unaware", "ls", "perfect"):
        _, csi = draw(random_setup(), estimator=name)
        with pytest.raises(cfbeam.InputError, match="only MMSE estimates"):
            cfbeam.UplinkSE()(csi.h_hat, csi)


def test_sampled_channels_give_back_their_statistics():
    setup = random_setup()
    h, _ = draw(setup, "rician-fixed", 30_000)
    fitted = cfbeam.SampledChannel(h.h).to(torch.float64).setup(setup.pilots, setup.power, tau_p=2)
    close(fitted.R, setup.R, 0.025)
    close(fitted.los, setup.los, 0.025)
