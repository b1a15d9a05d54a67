"""In every slot, a module that changes nothing gets its parent's SE, and one that destroys the result loses it."""

from typing import NamedTuple

import pytest
from helpers import rng
from slots import users

import cfbeam
from cfbeam._commands.catalog.slots import load

pytestmark = pytest.mark.filterwarnings("ignore::cfbeam.AssumptionWarning", "ignore::cfbeam.PrecisionWarning")

NETWORK = {"aps": 6, "ues": 4, "antennas": 2, "pilots": 4, "area": 200}
BLOCKS = 600
MONTE_CARLO_ERROR = 0.05  # of the mean SE, between two routes with draws of their own
BOTH = ("uplink", "downlink")


class Case(NamedTuple):
    slot: str
    parent: str
    own: type
    links: tuple = BOTH
    remains: float = 0.05  # at most this share of the SE survives the destructive module
    blocks: int = BLOCKS


def precoder(parent, own, blocks=BLOCKS):
    # A UE that knows its gain still gets something from beams that point anywhere.
    return Case("schemes", parent, own, ("downlink",), remains=0.3, blocks=blocks)


CASES = [
    Case("channel", "rayleigh", users.ForwardChannel),
    Case("channel", "rayleigh", users.StreamChannel),
    Case("channel", "rayleigh", users.BareChannel),
    Case("channel", "rayleigh", users.HookedChannel),
    Case("estimator", "mmse", users.ForwardEstimator),
    Case("estimator", "mmse", users.BareEstimator),
    Case("estimator", "mmse", users.HookedEstimator),
    Case("schemes", "l-mmse", users.LocalCombine),
    Case("schemes", "l-mmse", users.LocalForward),
    Case("schemes", "l-mmse", users.HookedLocal),
    Case("schemes", "c-mmse", users.CentralCombine),
    Case("schemes", "c-mmse", users.CentralForward),
    Case("schemes", "c-mmse", users.HookedCentral),
    Case("schemes", "gsli-mmse", users.HookedGSLI),
    Case("schemes", "mr", users.BareCombiner),
    precoder("rzf", users.ForwardPrecoder),
    precoder("rzf", users.HookedPrecoder),
    precoder("olp", users.ForwardOLP, blocks=20),
    precoder("olp", users.HookedOLP, blocks=100),
    precoder("mrt", users.ShortPrecoder),
    Case("uplink_power", "fractional", users.Fractional, ("uplink",)),
    Case("uplink_power", "max-min", users.Optimiser, ("uplink",), blocks=50),
    Case("downlink_power", "proportional", users.Split, ("downlink",)),
    Case("downlink_power", "proportional", users.BareSplit, ("downlink",)),
    Case("downlink_power", "duality", users.Duality, ("downlink",)),
    # One pilot for all, or one far AP for each, still carries some data.
    Case("pilot_assignment", "book", users.Book, remains=0.7),
    Case("pilot_assignment", "greedy", users.Greedy, remains=0.7),
    Case("clustering", "strongest", users.Clusters, remains=0.3),
]
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.own.__name__)


def check(case, parent, unchanged, ruined):
    assert parent > 0.5
    assert unchanged == pytest.approx(parent, rel=MONTE_CARLO_ERROR)
    assert ruined < case.remains * parent


def simulate(case, module):
    setup = cfbeam.Scenario.paper(**NETWORK).sample(rng(), setups=2, rayleigh=True)
    stages = {"channel": cfbeam.RayleighChannel()}
    scheme = cfbeam.LocalMMSE()
    if case.slot == "schemes":
        scheme = module
    elif case.slot == "pilot_assignment":
        setup = setup.replace(pilots=module.adapted("downlink", small_cells=False)(setup, rng()))
    elif case.slot == "clustering":
        setup = setup.replace(serving=module(setup))
    else:
        stages[case.slot] = module
    return cfbeam.Simulation(**stages, blocks=case.blocks, links=case.links)(setup, scheme, rng()).se


@every_case
def test_through_simulation(case):
    found = [simulate(case, module) for module in (load(case.slot, case.parent), case.own(), case.own(ruin=True))]
    for link in case.links:
        check(case, *(se[link].mean().item() for se in found))


@every_case
def test_through_the_command(case, run):
    own = f"slots.users:{case.own.__name__}"
    names = [case.parent, own, f"{own}(ruin=True)"]
    options = {"channel": "rayleigh", "schemes": "l-mmse", case.slot: names}
    results = run(**NETWORK, **options, setups=2, realizations=case.blocks, link=list(case.links))
    column = "scheme" if case.slot == "schemes" else case.slot
    for link in case.links:
        found = [results.select(link=link, **{column: name}) for name in names]
        check(case, *(series.mean.value for (series,) in found))
