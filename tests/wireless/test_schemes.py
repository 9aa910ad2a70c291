"""One contract for every scheme. Ranks and resuming are in test_processes.py and test_resuming.py."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from baseband import mse_objective, simulate
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import SCHEMES

from airfl_lightning import InputError, theory, wireless
from airfl_lightning.gradients.chunk import DenseGradients
from airfl_lightning.wireless import AirComp, Channel, PowerBudget, TruncatedInversion
from airfl_lightning.wireless.channel import Fading

GRADIENTS = torch.from_numpy(np.random.default_rng(0).normal(0.5, 1, (5, 11)) * np.linspace(0.3, 1.5, 5)[:, None])
SETTINGS = {
    "plain": (Channel(rho=0.8), PowerBudget()),
    "clipped": (Channel(rho=0.8, noise_dbm=-60), PowerBudget(convention="per_vector", gradient_bound=2.5)),
    "subchannels": (Channel(rho=0.8, subchannels=3), PowerBudget(gradient_bound=2.5)),
}
every_scheme = pytest.mark.parametrize("name", SCHEMES)
every_setting = pytest.mark.parametrize("setting", SETTINGS)


def make_layer(name, setting="plain"):
    return AirComp(*SETTINGS[setting], getattr(wireless, name)(), seed=3)


@every_scheme
@every_setting
def test_the_layer_equals_the_literal_simulation_and_keeps_the_budget(name, setting):
    layer = make_layer(name, setting)
    for round_index in range(1, 4 if name == "RegularizedInversion" else 12):
        reception = layer(GRADIENTS, round_index)
        estimate, ideal, shares = simulate(layer, GRADIENTS, round_index)
        np.testing.assert_allclose(reception.estimate, estimate, rtol=1e-9, atol=1e-12)
        assert reception.measured == pytest.approx(np.sum((estimate - ideal) ** 2), rel=1e-9, abs=1e-24)
        if shares is None:
            assert reception.power_shares is None
        else:
            np.testing.assert_allclose(reception.power_shares, shares, rtol=1e-9)
            assert shares.max() <= 1 + 1e-12
            assert reception.active_clients == np.count_nonzero(shares)


@every_scheme
def test_what_is_sent_does_not_depend_on_the_true_channel(name, monkeypatch):
    layer, sent, draw = make_layer(name), [], Channel.draw_fading
    layer.prepare(*GRADIENTS.shape)
    precode = layer.scheme.precode
    monkeypatch.setattr(layer.scheme, "precode", lambda *seen: sent.append(precode(*seen)) or sent[-1])
    before = layer(GRADIENTS, 1)
    monkeypatch.setattr(Channel, "draw_fading", lambda *a: Fading(-3 * draw(*a).true, draw(*a).estimates))
    after = layer(GRADIENTS, 1)
    np.testing.assert_array_equal(sent[0].beta, sent[1].beta)
    assert torch.equal(before.estimate, after.estimate) == (name == "Ideal")


@every_scheme
@pytest.mark.parametrize("setting", ["plain", "subchannels"])
@pytest.mark.slow
def test_claims_of_unbiasedness_and_expected_divergence_match_monte_carlo(name, setting):
    layer, rounds = make_layer(name, setting), 1500 if getattr(wireless, name).unbiased else 1
    receptions = [layer(GRADIENTS, round_index) for round_index in range(rounds)]
    first = receptions[0]
    if not layer.scheme.unbiased:
        assert first.expected is first.bound is first.bound_paper is None
        return
    errors = np.stack([(reception.estimate - reception.ideal).numpy() for reception in receptions])
    assert (abs(errors.mean(0)) <= 4 * errors.std(0) / np.sqrt(rounds) + 1e-15).all()
    measured = (errors**2).sum(1)
    assert abs(measured.mean() - float(first.expected)) <= 4 * measured.std() / np.sqrt(rounds) + 1e-30
    assert (first.bound_paper is not None) == (name == "TruncatedInversion")
    assert name == "Ideal" or first.expected < first.bound


@pytest.mark.parametrize("convention", ["per_symbol", "per_vector"])
@pytest.mark.parametrize("subchannels", [1, 4])
def test_the_logged_values_are_the_closed_forms(convention, subchannels):
    channel = Channel(rho=0.7, distances_m=[100, 200, 300, 500, 400], subchannels=subchannels)
    reception = AirComp(channel, PowerBudget(convention=convention), TruncatedInversion(0.01))(GRADIENTS, 1)
    variance, norms = 2.1538722018883583, GRADIENTS.square().sum(1).numpy()
    paper_noise = 1e-7 * 500**2.2 / (2 * 0.1 * 0.49) * np.exp(0.02) / 0.01
    noise = paper_noise * (11 if convention == "per_vector" else 1)
    assert reception.expected == pytest.approx((variance * norms.sum() + norms.max() * noise) / 25, rel=1e-12)
    assert reception.bound == pytest.approx(norms.max() * (variance / 5 + noise / 25), rel=1e-12)
    assert reception.bound_paper == pytest.approx(norms.max() * (variance + paper_noise) / 25, rel=1e-12)


def test_the_paper_rule_ignores_the_convention_and_the_optimal_one_follows_it():
    def threshold(rule, convention):
        layer = AirComp(Channel(distances_m=[500] * 10), PowerBudget(convention=convention), TruncatedInversion(rule))
        layer.prepare(10, 1000)
        return layer.scheme.threshold

    assert threshold("PAPER", "per_vector") == pytest.approx(0.403156829453133)
    assert threshold("optimal", "per_symbol") == pytest.approx(0.2171921368293713)
    assert threshold("optimal", "per_vector") > 0.49


def test_the_recovered_noise_is_white_gaussian_with_the_variance_of_the_model():
    count, layer = (
        200_001,
        AirComp(Channel(distances_m=[300, 500]), PowerBudget(gradient_bound=2), TruncatedInversion(0.4)),
    )
    zeta = 2 * 0.9 * np.sqrt(count * 0.1 * 0.4) / (2 * 500**1.1 * np.exp(0.4))
    one, two = (
        layer(torch.zeros(2, count), index).estimate.double().numpy() * zeta / np.sqrt(1e-7 / 2) for index in (1, 2)
    )
    assert abs(one.var() - 1) < 4 * np.sqrt(2 / count)
    assert abs(stats.kurtosis(one)) < 4 * np.sqrt(24 / count)
    assert stats.kstest(one, "norm").pvalue > 1e-3
    half = count // 2 + 1  # the transform makes its draws in pairs, this far apart
    for a, b in (
        (one, two),
        (one[1:], one[:-1]),
        (one[: half - 1], one[half:]),
        (one[: half - 1] ** 2, one[half:] ** 2),
    ):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / np.sqrt(len(a))


def test_the_channel_has_the_distributions_of_the_model():
    channel, count = Channel(rho=0.6, subchannels=2), 50_000
    true, estimates = channel.draw_fading(0, 1, count)
    for draws in (true[:, 0], estimates[:, 1]):
        assert stats.kstest(abs(draws) ** 2, "expon").pvalue > 1e-3
        assert stats.kstest(np.angle(draws), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    assert abs(np.mean(true[:, 0] * estimates[:, 0].conj()) - 0.6) < 4 / np.sqrt(count)
    assert abs(np.mean(true[:, 0] * true[:, 1].conj())) < 4 / np.sqrt(count)
    assert stats.kstest(channel.draw_distances_m(0, count), "uniform", (0, 500)).pvalue > 1e-3
    np.testing.assert_array_equal(channel.draw_fading(0, 1, 3).true, true[:3])


def test_a_round_without_senders_is_noise_for_truncation_and_no_update_for_active_count():
    silent = AirComp(scheme=TruncatedInversion(30))(GRADIENTS, 1)
    assert (silent.active_clients, silent.has_update) == (0, True)
    assert silent.estimate.all()
    counted = AirComp(scheme=wireless.ActiveCountInversion(30))(GRADIENTS, 1)
    assert not counted.has_update
    assert not counted.estimate.any()


@given(st.integers(0, 1000), st.integers(1, 12), st.floats(-90, 10))
def test_mse_optimal_control_is_no_worse_than_a_numerical_search(seed, num_clients, noise_dbm):
    layer = AirComp(Channel(noise_dbm=noise_dbm), scheme=wireless.MSEOptimal(), seed=seed)
    layer.prepare(num_clients, 10)
    estimates = layer.channel.draw_fading(seed, 1, num_clients).estimates
    level = 1 / (num_clients * layer.scheme.precode(estimates, layer.link).receiver_scale[0])
    reach, noise = (layer.link.gains * abs(estimates))[:, 0], 10 * layer.link.noise_w / 2
    searched = min(mse_objective(c, reach, noise) for c in level * np.geomspace(1e-3, 1e3, 301))
    assert mse_objective(level, reach, noise) <= searched * (1 + 1e-12)


def test_the_regularized_scheme_logs_the_bound_of_its_design():
    channel = Channel(distances_m=list(range(50, 501, 50)))
    reception = AirComp(channel, scheme=wireless.RegularizedInversion())(torch.eye(10, dtype=torch.float64), 1)
    assert reception.bound == pytest.approx(0.03708, rel=5e-4)
    assert reception.expected == pytest.approx(float(reception.bound))
    assert reception.bound < theory.bound(0.403, 0.9, 1.154, 10) / 1.7


def test_the_layer_stands_alone():
    layer, state = AirComp(seed=1), torch.get_rng_state()
    assert layer(GRADIENTS.bfloat16(), 1).estimate.dtype == torch.float32
    assert torch.equal(layer(GRADIENTS, 7).estimate, AirComp(seed=1)(GRADIENTS, 7).estimate)
    assert not torch.equal(layer(GRADIENTS, 7).estimate, AirComp(seed=2)(GRADIENTS, 7).estimate)
    assert not layer(torch.zeros(5, 11), 1).power_shares.any()
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(InputError, match="real floats"):
        layer(torch.zeros(3), 1)
    with pytest.raises(InputError, match="one per entry"):
        AirComp(replace(layer.channel, subchannels=12))(GRADIENTS, 1)


class RandomHalf(TruncatedInversion):
    factor = 1

    def encode(self, gradients):
        return gradients.mul_(self.factor * (torch.rand_like(gradients) < 0.5))


def test_a_subclass_that_encodes_is_repeatable_keeps_the_budget_and_inherits_no_bound(monkeypatch):
    layer, gradients = AirComp(scheme=RandomHalf()), GRADIENTS.clone()
    reception = layer(gradients, 1)
    assert reception.expected is reception.bound is reception.bound_paper is None
    torch.testing.assert_close(reception.ideal, GRADIENTS.mean(0))
    halves = [DenseGradients(part, gradients[part]) for part in (slice(0, 2), slice(2, 5))]
    torch.testing.assert_close(layer.aggregate(halves, layer.plan(1, gradients)).estimate, reception.estimate)
    monkeypatch.setattr(RandomHalf, "factor", 100)
    with pytest.raises(InputError, match="symbol_bound"):
        layer(gradients, 1)


def test_a_precoder_with_randomness_of_its_own_is_refused():
    class Scheduled(wireless.FullPower):
        generator = np.random.default_rng(0)

        def precode(self, estimates, link):
            return super().precode(estimates * np.exp(1j * self.generator.random()), link)

    with pytest.raises(InputError, match="two answers"):
        AirComp(scheme=Scheduled())(GRADIENTS, 1)
