import math

import numpy as np
import pytest
import torch
from helpers import CHANNELS, DOUBLE, close, random_setup, rng

import cfbeam
from cfbeam import InputError, Scenario
from cfbeam.network.scattering import local_scattering


@pytest.mark.parametrize("degrees", [0, 2, 15, 30])
@pytest.mark.parametrize("elevation", [None, 0.4])
def test_scattering_matches_quadrature(degrees, elevation):
    spread = math.radians(degrees)
    antennas = 7
    nodes, weights = np.polynomial.hermite_e.hermegauss(240)
    tilt = np.ones(240) if elevation is None else np.cos(elevation + spread * nodes)
    lags = np.subtract.outer(np.arange(antennas), np.arange(antennas))
    integrand = np.exp(1j * np.pi * lags[..., None, None] * np.outer(np.sin(0.9 + spread * nodes), tilt))
    expected = integrand @ weights @ weights / weights.sum() ** 2
    angles = [None if x is None else torch.tensor(x, dtype=torch.float64) for x in (0.9, elevation)]
    close(local_scattering(angles[0], antennas, spread, angles[1]), torch.from_numpy(expected), 1e-7)


def test_one_link_across_the_edge():
    layout = cfbeam.Layout(torch.tensor([[990.0, 0]]), torch.tensor([[20.0, 40]]), torch.tensor([[3.0]]))
    distance = math.sqrt(30**2 + 40**2 + 11**2)
    gain = 10 ** ((3 - 30.18 - 26 * math.log10(distance)) / 10)
    kappa = 10 ** (1.3 - 0.003 * distance)
    setup = Scenario.urban_los().build(layout)
    steering = torch.exp(1j * math.pi * 0.8 * torch.arange(4, dtype=torch.float64))
    close(setup.los[0, 0], math.sqrt(gain * kappa / (kappa + 1)) * steering)
    assert setup.gain.item() == pytest.approx(gain)
    assert 10 * math.log10(setup.noise_power) + 30 == pytest.approx(-94, abs=0.02)
    close(Scenario.paper().build(layout).R, setup.R.conj())
    rayleigh = Scenario.urban_los().build(layout, rayleigh=True)
    assert not rayleigh.los.any()
    assert 10 * rayleigh.gain.log10().item() == pytest.approx(3 - 34.53 - 38 * math.log10(distance))
    micro = 10 * Scenario.urban_micro().build(layout).gain.log10().item()
    assert micro == pytest.approx(3 - 30.5 - 36.7 * math.log10(math.sqrt(2600)))


@pytest.mark.parametrize(
    ("name", "variance", "across_ues", "across_aps"),
    [("urban-los", 64, 48, 40), ("paper", 80, 32 + 64 * 0.5**0.5, 56), ("urban-micro", 16, 0, 0)],
)
def test_shadowing_covariance(name, variance, across_ues, across_aps):
    scenario = Scenario.named(name, aps=2, ues=2)
    generator = rng()
    where = {"ap_positions": torch.tensor([[0.0, 0], [200, 0]]), "ue_positions": torch.tensor([[0.0, 0], [100, 0]])}
    draws = torch.stack([scenario.layout(generator, **where).shadowing_db.flatten() for _ in range(2000)])
    assert draws.T.cov()[0, :3].tolist() == pytest.approx([variance, across_ues, across_aps], abs=0.08 * variance)


def test_comparisons_are_paired():
    first, second = (Scenario.paper(aps=6, ues=5, antennas=n, pilots=n).sample(rng(3)) for n in (1, 3))
    close(first.gain, second.gain)
    assert torch.equal(first.ue_positions, Scenario.paper(aps=9, ues=5).sample(rng(3), rayleigh=True).ue_positions)


def test_unequal_powers_and_pilots_that_do_not_divide_the_ues():
    setup = Scenario.paper(aps=6, ues=5, pilots=3, ue_power=(0.1, 0.2, 0.3, 0.4, 0.5)).sample(rng())
    assert setup.power.tolist() == [0.1, 0.2, 0.3, 0.4, 0.5]
    assert setup.pilots[:3].tolist() == [0, 1, 2]
    assert cfbeam.assign_pilots(torch.tensor([[5.0, 1, 1, 2], [1, 6, 3, 1]]), 2).tolist() == [0, 1, 0, 1]


def test_gradients_reach_the_positions():
    scenario = Scenario.urban_los(aps=2, ues=3, antennas=2, area=200.0)
    layout = scenario.layout(rng())
    simulation = cfbeam.Simulation(CHANNELS["rician-random"], blocks=8, dtype=DOUBLE)

    def se(aps, ues):
        setup = scenario.build(cfbeam.Layout(aps, ues, layout.shadowing_db))
        return tuple(simulation(setup, cfbeam.GSLIMMSE(), rng()).se.values())

    assert torch.autograd.gradcheck(se, [x.requires_grad_() for x in layout[:2]], eps=1e-4, fast_mode=True)
    under_an_ap = layout.ap_positions.detach()[[0, 0, 1]].requires_grad_()
    assert torch.autograd.grad(se(layout.ap_positions, under_an_ap)[0].sum(), under_an_ap)[0].isfinite().all()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"aps": 0}, "aps must be a whole number"),
        ({"antennas": 2.5}, "antennas must be a whole number"),
        ({"pilots": 200}, "no data symbols"),
        ({"ue_power": (1, 2)}, "ue_power has 2 values"),
        ({"ue_power": -1}, "not negative"),
        ({"area": math.nan}, "area must be finite"),
        ({"antenas": 2}, "Did you mean 'antennas'"),
    ],
)
def test_impossible_scenarios(overrides, message):
    with pytest.raises(InputError, match=message):
        Scenario.paper(**overrides)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"los": s.los[1:]}, r"los has shape \[3, 5, 2\]"),
        (lambda s: {"R": s.R.real}, "R must be a complex"),
        (lambda s: {"R": s.R[..., :1]}, "R must have shape"),
        (lambda s: {"pilots": s.pilots + 0.0}, "pilots must be a tensor of integer"),
        (lambda s: {"pilots": s.pilots + 1}, "pilots is out of range"),
        (lambda s: {"power": -s.power}, "negative power"),
        (lambda s: {"R": s.R * math.nan}, "R contains NaN"),
        (lambda s: {"R": s.R.triu()}, "not Hermitian"),
        (lambda s: {"R": -s.R}, "not positive semidefinite"),
        (lambda s: {"noise_power": 0}, "noise_power must be positive"),
    ],
)
def test_impossible_setups(change, message):
    setup = random_setup()
    with pytest.raises(InputError, match=message):
        CHANNELS["rayleigh"](setup.replace(**change(setup)), 4)
