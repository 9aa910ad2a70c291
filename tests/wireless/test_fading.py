"""One contract for every fading law, and what is special to each."""

import itertools

import numpy as np
import pytest
from baseband import correlations, gain_distribution
from radio_settings import EVEN_DISTANCES_M, GRADIENTS, LAWS, assert_mean, complex_normals, make_layer
from scipy import stats
from support import docs_class

from airfl_lightning import InputError, wireless
from airfl_lightning.checks import check_radio
from airfl_lightning.wireless import (
    AirComp,
    Channel,
    FadingLaw,
    Pilots,
    PowerBudget,
    Rayleigh,
    Rician,
    TruncatedInversion,
)

EVERYONE = np.arange(4)


@pytest.mark.parametrize("law", LAWS)
def test_every_law_has_its_distribution_and_meets_the_contract(law):
    rho = [0.6] * 4 if law == "recorded estimates" else [0.3, 0.6, 0.9, 0.99]
    wide, rounds = (10, range(1, 401)) if "recorded" in law else (4000, [3])
    channel = Channel(rho=rho, subchannels=wide, antennas=2, fading=LAWS[law](4, wide, 2))
    placed = channel.place(0, 4)
    true, estimates = np.concatenate([placed.draw(index, EVERYONE) for index in rounds], axis=2)
    assert true.shape == estimates.shape == (4, 4000, 2)
    correlation = correlations(channel, np.ones(4), 1)[1]
    np.testing.assert_allclose(placed.believed_rho, correlation)
    np.testing.assert_allclose(placed.mean_factors, correlation, atol=0.03 * (law == "recorded estimates"))
    errors = (true - correlation[:, None, None] * estimates) / np.sqrt(1 - correlation[:, None, None] ** 2)
    for client in EVERYONE:
        gains, error = abs(estimates[client]) ** 2, errors[client].ravel()
        assert stats.kstest(gains.ravel(), gain_distribution(channel.fading, rho[client]).cdf).pvalue > 1e-3
        assert stats.kstest(gains.mean(1), gain_distribution(channel.fading, rho[client], 2).cdf).pvalue > 1e-3
        assert stats.kstest(abs(error) ** 2, "expon").pvalue > 1e-3
        assert stats.kstest(np.angle(error), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
        assert_mean((error * estimates[client].ravel().conj()).real, 0)
    assert_mean((errors[0, :, 0] * errors[0, :, 1].conj()).real, 0)
    assert abs(np.corrcoef(abs(estimates[:2, :, 0]))[0, 1]) < 4 / np.sqrt(4000)


@pytest.mark.parametrize("law", LAWS)
def test_every_law_is_a_function_of_the_seed_and_the_round(law):
    channel = Channel(fading=LAWS[law](4, 1, 1), phase_error_deg=5)
    one, two, other = (channel.place(seed, 4) for seed in (0, 0, 1))
    in_order = [one.draw(index, EVERYONE) for index in range(9)]
    for index in (7, 2, 8):
        np.testing.assert_array_equal(two.draw(index, EVERYONE), in_order[index])
    assert not np.isin(other.draw(7, EVERYONE).true, in_order[7].true).any()
    assert not np.isin(in_order[8].estimates, in_order[7].estimates).any()


def test_the_papers_channel_has_the_distributions_of_the_model():
    count = 50_000
    true, estimates = Channel(rho=0.6, subchannels=2).draw_fading(0, 1, count)
    for draws in (true[:, 0], estimates[:, 1]):
        assert stats.kstest(abs(draws) ** 2, "expon").pvalue > 1e-3
        assert stats.kstest(np.angle(draws), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    assert abs(np.mean(true[:, 0] * estimates[:, 0].conj()) - 0.6) < 4 / np.sqrt(count)
    assert abs(np.mean(true[:, 0] * true[:, 1].conj())) < 4 / np.sqrt(count)


def test_clients_keep_their_distances_and_draws_as_more_are_added():
    channel = Channel(rho=0.6, subchannels=2)
    assert stats.kstest(channel.draw_distances_m(0, 50_000), "uniform", (0, 500)).pvalue > 1e-3
    np.testing.assert_array_equal(channel.draw_distances_m(0, 3), channel.draw_distances_m(0, 9)[:3])
    np.testing.assert_array_equal(channel.draw_fading(0, 1, 3).true, channel.draw_fading(0, 1, 9).true[:3])


def test_slow_fading_forgets_at_its_rate_and_follows_the_client():
    placed = Channel(rho=0.7, subchannels=3000, fading=Rayleigh(0.8)).place(0, 4)
    start = np.array(placed.draw(5, EVERYONE)).reshape(2, -1).T
    for lag in (1, 4):
        assert_mean((np.array(placed.draw(5 + lag, EVERYONE)).reshape(2, -1).T * start.conj()).real, 0.8**lag)
    np.testing.assert_array_equal(placed.draw(9, np.array([1, 3])).true, placed.draw(9, EVERYONE).true[[1, 3]])


def test_the_line_of_sight_is_a_steering_vector_that_each_client_keeps():
    placed = Channel(subchannels=4000, antennas=3, fading=Rician(10)).place(0, 4)
    direct = placed.draw(1, EVERYONE).true.mean(1) * np.sqrt(1.1)
    np.testing.assert_allclose(abs(direct), 1, atol=0.02)
    np.testing.assert_allclose(direct[:, 2] / direct[:, 1], direct[:, 1] / direct[:, 0], atol=0.04)
    np.testing.assert_allclose(placed.draw(2, np.array([1, 3])).true.mean(1) * np.sqrt(1.1), direct[[1, 3]], atol=0.03)
    true = Channel(antennas=2, fading=Rician(40)).draw_fading(0, 1, 2000).true[:, 0]
    assert stats.kstest(np.angle(true[:, 0]), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    assert_mean((true[:, 1] / true[:, 0]).real, -0.304242)  # J0(π), for angles that are uniform


def test_the_phase_error_is_normal_and_one_for_all_of_a_clients_signal():
    exact, turned = (Channel(subchannels=2, antennas=2, phase_error_deg=deg).draw_fading(0, 1, 5000) for deg in (0, 20))
    turns = turned.true / exact.true
    np.testing.assert_array_equal(turned.estimates, exact.estimates)
    np.testing.assert_allclose(turns, np.exp(1j * np.angle(turns[:, :1, :1])) * np.ones((2, 2)))
    assert stats.kstest(np.degrees(np.angle(turns[:, 0, 0])), stats.norm(0, 20).cdf).pvalue > 1e-3


def test_pilots_give_the_correlation_of_a_literal_mmse_estimate():
    true, noise = complex_normals(0, 40_000), np.sqrt(1e-7) * complex_normals(1, 40_000, 4)
    estimates = (np.sqrt(0.02 * 500**-2.2) * true[:, None] + noise).sum(1)  # the scale does not matter
    rho = Channel(rho=Pilots(4, power_w=0.02), distances_m=[500]).place(0, 1).believed_rho[0]
    assert_mean((true * estimates.conj()).real / estimates.std(), rho)
    aged = Channel(rho=Pilots(4, speed_m_s=15), distances_m=EVEN_DISTANCES_M).place(0, 10).believed_rho
    assert aged[[0, -1]] == pytest.approx([0.7190, 0.6523], abs=5e-5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Pilots(speed_m_s=32.8), r"speed_m_s = 32\.8 is refused.*32\.78 m/s"),
        (lambda: Pilots(speed_m_s=100), "speed_m_s = 100 is refused"),  # where J0 is positive again
        (lambda: Pilots(0), "rho.symbols = 0"),
        (lambda: Channel(rho=Pilots(), noise_dbm=100).place(0, 3), "Pilots is refused: client"),
        (lambda: Channel(rho=[0.9, 0]), r"rho\[1\] = 0"),
        (lambda: Channel(rho=[0.9, 0.8]).place(0, 3), "rho has 2 entries, but data.num_clients = 3"),
        (lambda: Channel(assumed_rho=1.1), "assumed_rho = 1.1"),
        (lambda: Channel(phase_error_deg=-1), "phase_error_deg = -1"),
        (lambda: Channel(antennas=0), "antennas = 0"),
        (lambda: Channel(fading="Rician"), r"such as Rician\(\)"),
        (lambda: Rayleigh(1.5), "round_correlation = 1.5"),
        (lambda: Rician(float("nan")), "k_factor_db = nan"),
        (lambda: PowerBudget(mean_w=0), "mean_w = 0"),
        (lambda: make_layer("Ideal", dimension=10**6, subchannels=10**6, antennas=3), "antennas = 3"),
    ],
)
def test_bad_settings_are_refused_by_name(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def own_law(base=None, **methods):
    return type("Mine", (base or docs_class("channels.md", "Nakagami"),), methods)()


def rayleigh_draws(self, generator, shape):
    return generator.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def unequal_draws(self, generator, shape):
    return np.sqrt(generator.gamma(2, 1 / 2, shape) * np.linspace(0.8, 1.2, shape[0])[:, None, None])


def shared_draws(self, generator, shape):
    return np.sqrt(generator.gamma(2, 1 / 2)) * np.ones(shape)


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ({"base": FadingLaw}, "needs a method `draw`"),
        ({"base": Rayleigh, "draw": rayleigh_draws}, "Subclass FadingLaw"),
        ({"draw": lambda _, generator, shape: generator.random(shape[0])}, "asked for the shape"),
        ({"draw": lambda _, generator, shape: np.full(shape, np.nan)}, "not finite"),
        ({"draw": lambda _, generator, shape: rayleigh_draws(_, np.random.default_rng(), shape)}, "from `generator`"),
        ({"draw": lambda *given: 1.1 * rayleigh_draws(*given)}, "mean power 1.2"),
        ({"draw": rayleigh_draws}, "but `density` gives"),
        ({"draw": shared_draws}, "independently"),
        ({"draw": unequal_draws}, "do not fade alike"),
        ({"draw": lambda *given: np.fft.fft(rayleigh_draws(*given), axis=1)}, "mean power [23]"),
        ({"density": lambda _, gain: 2 * gain * np.exp(-(gain**2))}, "the integral 1 and the mean 1"),
    ],
)
def test_a_law_that_is_not_what_it_states_is_refused(methods, cause):
    with pytest.raises(InputError, match=f"Mine is refused.*{cause}"):
        check_radio(wireless.AirComp(Channel(subchannels=3, fading=own_law(**methods))), 4, 11)


def test_a_law_without_a_density_runs_without_claims_and_without_a_mean_limit():
    law = own_law(FadingLaw, draw=shared_draws)
    layer = make_layer("TruncatedInversion", fading=law)
    assert layer(GRADIENTS, 1).expected is None
    assert "Mine gives no density" in layer.empty_claims["unbiased"]
    with pytest.raises(InputError, match="mean_w needs a fading law with a density"):
        make_layer("TruncatedInversion", "mean limit", fading=law)


@pytest.mark.parametrize("base", [Rayleigh, Rician, docs_class("channels.md", "Nakagami")])
def test_a_law_that_changes_its_parents_fading_claims_nothing(base):
    def weakened(self, round_index, clients):
        fading = base.fade(self, round_index, clients)
        return fading._replace(true=fading.true / 2)

    assert make_layer("TruncatedInversion", fading=own_law(base))(GRADIENTS, 1).bound > 0
    for methods in ({"fade": weakened}, {"correlation": lambda _, rho: rho / 2}):
        layer = make_layer("TruncatedInversion", fading=own_law(base, **methods))
        assert layer(GRADIENTS, 1).bound is None
        assert "Mine has its own `fade` or `correlation`" in layer.empty_claims["unbiased"]


def test_a_law_may_state_its_mismatch_under_the_earlier_name():
    def prepare(self, site):
        Rayleigh.prepare(self, site)
        self.doubt = "Mine."

    for law in (own_law(Rayleigh, doubt="Mine."), own_law(Rayleigh, prepare=prepare)):
        assert make_layer("TruncatedInversion", fading=law).empty_claims["unbiased"] == "Mine."
    vouching = own_law(Rayleigh, doubt=None, fade=lambda *arguments: Rayleigh.fade(*arguments))
    assert make_layer("TruncatedInversion", fading=vouching).is_unbiased


@pytest.mark.parametrize("name", ["TruncatedInversion", "Digital"])
def test_a_law_that_moves_on_with_every_call_is_refused_by_its_own_name(name):
    def fade(self, round_index, clients):
        self.calls += 1
        return Rayleigh.fade(self, self.calls, clients)

    with pytest.raises(InputError, match=r"Mine is refused.*`fade`"):
        make_layer(name, fading=own_law(Rayleigh, calls=0, fade=fade))


class Unfaded(Channel):
    def draw_fading(self, seed, round_index, num_clients):
        fading = super().draw_fading(seed, round_index, num_clients)
        phases = fading.true / abs(fading.true)
        return fading._replace(true=phases, estimates=phases)


def test_a_channel_with_its_own_draw_fading_is_obeyed_and_claims_nothing():
    layer = AirComp(Unfaded(rho=1, noise_dbm=-250, subchannels=2), scheme=TruncatedInversion(0.5))
    reception = layer(GRADIENTS, 1)
    np.testing.assert_allclose(reception.estimate, np.exp(0.5) * GRADIENTS.mean(0), rtol=1e-6)
    assert reception.expected is None
    assert "draw_fading" in layer.empty_claims["unbiased"]
    with pytest.raises(InputError, match=r"Unfaded is refused.*phase_error_deg"):
        Unfaded(phase_error_deg=5).place(0, 4)

    class Restless(Channel):
        seeds = itertools.count()

        def draw_fading(self, seed, round_index, num_clients):
            return super().draw_fading(next(self.seeds), round_index, num_clients)

    with pytest.raises(InputError, match=r"Restless is refused.*arguments alone"):
        check_radio(wireless.AirComp(Restless()), 4, 11)
