"""The layer by itself, on the paper's model."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from radio_settings import GRADIENTS, federation, make_layer
from scipy import stats

from airfl_lightning import InputError, wireless
from airfl_lightning.base.federation import Federation
from airfl_lightning.gradients.chunk import DenseGradients
from airfl_lightning.wireless import AirComp, Channel, PowerBudget, TruncatedInversion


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


def test_a_round_without_senders_is_noise_for_truncation_and_no_update_for_active_count():
    silent = AirComp(scheme=TruncatedInversion(30))(GRADIENTS, 1)
    assert (silent.active_clients, silent.has_update) == (0, True)
    assert silent.estimate.all()
    counted = AirComp(scheme=wireless.ActiveCountInversion(30))(GRADIENTS, 1)
    assert not counted.has_update
    assert not counted.estimate.any()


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


def test_a_layer_keeps_its_federation_and_refuses_gradients_of_other_clients():
    layer = make_layer("Ideal", "weights and sampling")
    reception = layer(GRADIENTS, 4)
    np.testing.assert_array_equal(reception.clients, federation(8).drawn(4))
    np.testing.assert_allclose(reception.estimate, federation(8).weights[reception.clients] @ GRADIENTS.numpy())
    with pytest.raises(InputError, match=r"a round has \[5, 11\]"):
        layer(torch.zeros(8, 11), 4)
    layer.prepare(8, 11)
    assert layer(torch.ones(8, 11), 4).clients.tolist() == list(range(8))


@pytest.mark.parametrize("name", ["TruncatedInversion", "FullPower", "MSEOptimal", "BlindCombining"])
def test_a_round_draws_and_precodes_for_its_own_clients_alone(name, monkeypatch):
    layer = make_layer(name, federation=Federation(np.full(10_000, 1e-4), clients_per_round=5))
    sizes, precode = [], layer.scheme.precode
    monkeypatch.setattr(
        layer.scheme, "precode", lambda h, link: sizes.extend([len(h), link.num_clients]) or precode(h, link)
    )
    assert layer(GRADIENTS, 1).power_shares.shape == (5,)
    assert sizes == [5, 5]


def test_the_error_budget_and_the_diagnostics_change_no_bit_of_the_estimate():
    layer = make_layer("TruncatedInversion", "subchannels")
    plan, chunks = layer.plan(1, GRADIENTS), [DenseGradients(slice(None), GRADIENTS)]
    bare, plain = layer.aggregate(chunks, plan, diagnostics=False), layer.aggregate(chunks, plan)
    layer.splits_error = True
    split = layer.aggregate(chunks, plan)
    assert torch.equal(bare.estimate, plain.estimate)
    assert torch.equal(bare.estimate, split.estimate)
    assert (bare.measured, plain.csi, split.measured) == (None, None, plain.measured)
