"""The noise that a GPU draws has the right law, and is the same for all runs with one seed."""

import math

import pytest
import torch
from own_symbols import Nothing
from scipy import stats

from airfl_lightning.wireless import (
    AirComp,
    Channel,
    FullPower,
    NoFading,
    PowerBudget,
    TruncatedInversion,
    UniformForcing,
)

COUNT = 1_000_000  # more than a GPU has threads
FIVE_ERRORS = 5 / math.sqrt(COUNT)


@pytest.fixture(autouse=True)
def like(device):
    with device.own_noise():
        yield torch.empty(0, dtype=torch.float64, device=device.name)


@pytest.fixture
def gradients(like):
    return torch.randn(4, 100_001, dtype=like.dtype, generator=torch.Generator().manual_seed(0)).to(like)


def uplink(seed=0, **options):
    layer = AirComp(seed=seed, **options)
    layer.prepare(2, 10)
    return layer.uplink


def test_it_is_standard_normal(like):
    for noise in (uplink().unit_noise(1, COUNT, like), uplink().antenna_noise(1, COUNT, like)):
        assert (noise.shape, noise.dtype, noise.device) == ((COUNT,), like.dtype, like.device)
        assert abs(noise.mean()) < FIVE_ERRORS
        assert abs(noise.var() - 1) < math.sqrt(2) * FIVE_ERRORS
        assert stats.kstest(noise.cpu().numpy(), "norm").pvalue > 1e-6


def test_it_is_independent_between_entries_rounds_seeds_purposes_and_devices(like):
    first = uplink().unit_noise(1, COUNT, like)
    others = [
        first.roll(1),
        uplink().unit_noise(2, COUNT, like),
        uplink(seed=1).unit_noise(1, COUNT, like),
        uplink().antenna_noise(1, COUNT, like),
        uplink(cpu_noise=True).unit_noise(1, COUNT, like),
    ]
    assert (torch.stack(others) @ first / COUNT).abs().max() < FIVE_ERRORS


def test_it_depends_on_seed_and_round_alone_and_leaves_torchs_generator_as_it_was(like):
    first, draws = uplink().unit_noise(3, COUNT, like), []
    for draws_noise in (False, True):
        torch.manual_seed(7)
        if draws_noise:
            assert torch.equal(uplink().unit_noise(3, COUNT, like), first)
        draws.append(torch.rand(5, device=like.device))
    assert torch.equal(*draws)
    assert torch.equal(uplink().unit_noise(3, COUNT, like.float()).double(), first)
    assert torch.equal(uplink().unit_noise(3, COUNT - 1, like), first[:-1])


@pytest.mark.parametrize("impairments", [None, [Nothing()]], ids=["fast", "literal"])
def test_the_error_of_a_clear_channel_is_its_closed_form(gradients, impairments):
    """With h = 1, all invert the path loss of the farthest client, so each entry's error is N(0, G² σ² d^α / 2K²nP)."""
    (clients, size), power_w, noise_w, distance_m = gradients.shape, 0.1, 1e-7, 300
    channel = Channel(1, -40, 2, distances_m=[distance_m] * clients, fading=NoFading(), impairments=impairments)
    reception = AirComp(channel, PowerBudget(power_w), UniformForcing(), seed=0)(gradients, 1)
    variance = gradients.square().sum(1).max() * noise_w * distance_m**2 / (2 * clients**2 * size * power_w)
    measured = (reception.estimate - gradients.mean(0)).square().mean()
    assert abs(measured / variance - 1) < 5 * math.sqrt(2 / size)


@pytest.mark.parametrize(
    ("slots", "options"), [(1, {}), (2, {"packed": True}), (2, {"antennas": 3, "subchannels": 2})], ids=str
)
def test_the_fast_and_the_literal_path_meet_the_same_noise(gradients, slots, options):
    fast, literal = (
        AirComp(Channel(impairments=impairments, **options), scheme=UniformForcing(), seed=0, slots=slots)(gradients, 1)
        for impairments in (None, [Nothing()])
    )
    torch.testing.assert_close(literal.estimate, fast.estimate, rtol=1e-9, atol=1e-9)


def test_two_schemes_meet_the_same_noise(gradients):
    def noise(scheme, **options):
        loud, quiet = (AirComp(Channel(noise_dbm=dbm, **options), scheme=scheme, seed=0) for dbm in (-40, -300))
        difference = loud(gradients, 1).estimate - quiet(gradients, 1).estimate
        return difference / difference.norm()

    first = noise(TruncatedInversion(0.01))
    for other in (noise(FullPower()), noise(TruncatedInversion(0.02), packed=True)):
        assert float(first @ other) == pytest.approx(1, abs=1e-9)
