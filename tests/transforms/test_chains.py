"""Transforms in training, against a literal implementation and the closed forms."""

import math
import warnings

import numpy as np
import pytest
import torch
from baseband import simulate
from hypothesis import given
from hypothesis import strategies as st
from literal import LiteralChain, assert_same_weights, step, train, update_of
from own_transforms import Momentum
from pytorch_lightning.callbacks import LambdaCallback
from radio_settings import assert_mean
from support import (
    assert_agree,
    assert_same_run,
    checkpoint,
    fit,
    fit_killed_and_resumed,
    fit_on_ranks,
    make_trainer,
    metrics,
    refusal,
    summary,
)

from airfl_lightning import ResultWarning, wireless
from airfl_lightning.gradients.chunk import ClientGradients
from airfl_lightning.transforms import Context, Quantize, RandomK, TopK
from airfl_lightning.transforms.chain import Chain
from airfl_lightning.wireless import Channel, PowerBudget

pytestmark = pytest.mark.filterwarnings("ignore:.*saves an analog uplink nothing")

CHAINS = {
    "TopK": [TopK(0.1)],
    "RandomK": [RandomK(0.3)],
    "Quantize": [Quantize(3)],
    "TopK, Quantize": [TopK(0.2), Quantize(4)],
    "Quantize, TopK": [Quantize(3), TopK(0.1)],
    "RandomK, TopK, RandomK": [RandomK(0.8), TopK(0.5), RandomK(0.5)],
    "own state, RandomK": [Momentum(), RandomK(0.5)],
}
SAMPLED = {"clients_per_round": 3, "weighting": "samples"}


def assert_literal(tiny_npz, transforms, error_feedback, **options):
    module, data, network = train(tiny_npz, transforms=transforms, error_feedback=error_feedback, **options)
    chain, steps = LiteralChain(transforms, error_feedback, module.engine.dimension), module.local_steps
    for round_index in range(1, 6):
        batch = data.sampler.draw(round_index, steps)
        updates = [update_of(network, batch, i, steps, options.get("proximal", 0)) for i in range(len(batch.clients))]
        sent = [chain.message(*each, round_index) for each in zip(updates, batch.clients.tolist(), strict=True)]
        estimate, ideal, _ = simulate(module.aircomp, torch.from_numpy(np.stack(sent)), round_index)
        step(network, update := chain.decode(estimate, round_index))
    assert_same_weights(module.network, network)
    assert float(module.reception.measured) == pytest.approx(np.sum((estimate - ideal) ** 2), rel=1e-9, abs=1e-25)
    assert float(module.reception.total) == pytest.approx(np.sum((update - batch.weights @ updates) ** 2), rel=1e-9)


@pytest.mark.parametrize("error_feedback", [False, True])
@pytest.mark.parametrize("name", CHAINS)
def test_a_chain_equals_the_literal_one_with_sampled_clients(tiny_npz, name, error_feedback):
    assert_literal(tiny_npz, CHAINS[name], error_feedback, data=SAMPLED)


@pytest.mark.parametrize(
    "options",
    [
        {"gradients": "loop"},
        {"gradients": "vmap", "local_steps": 2},
        {"local_steps": 3, "power": PowerBudget(gradient_bound=0.3), "channel": Channel(subchannels=3)},
        {"scheme": wireless.UniformForcing(), "channel": Channel(antennas=3, subchannels=2)},
        *(
            {"scheme": getattr(wireless, name)()}
            for name in ("RegularizedInversion", "FullPower", "MSEOptimal", "OneBitMajorityVote", "BlindCombining")
        ),
        {"scheme": wireless.ActiveCountInversion(1.5)},
        {"scheme": wireless.Ideal()},
    ],
    ids=lambda options: type(options["scheme"]).__name__ if "scheme" in options else ",".join(options),
)
@pytest.mark.slow
def test_a_chain_works_with_every_engine_scheme_and_channel(tiny_npz, options):
    assert_literal(tiny_npz, [RandomK(0.5), TopK(0.5), Quantize(6)], True, **options)


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=30), st.floats(0.01, 1))
def test_top_k_keeps_the_first_among_equal_magnitudes(values, share):
    rows = torch.tensor([values], dtype=torch.float32)
    kept = sorted(range(len(values)), key=lambda i: -abs(values[i]))[: max(1, round(share * len(values)))]
    expected = [[value * (i in kept) for i, value in enumerate(values)]]
    assert TopK(share).encode(rows, Context(round_index=1, size=len(values))).tolist() == expected


def test_quantize_is_unbiased_on_its_grid_and_keeps_zeros():
    torch.manual_seed(0)
    row = torch.tensor([0.0, -2.0, 0.3, 1.1, -0.05, 2.0])
    sent = Quantize(3).encode(torch.cat([row.repeat(4000, 1), torch.zeros(1, 6)]), None).double().numpy()
    np.testing.assert_allclose(sent * 1.5, (sent * 1.5).round(), atol=1e-6)
    assert not sent[-1].any()
    assert_mean(sent[:-1].round(6), row.double().numpy().round(6))


def test_random_k_takes_every_place_equally_often_and_new_ones_in_each_round_and_position():
    def places(round_index, position=1):
        return RandomK(0.25).places(Context(round_index=round_index, size=40, position=position))

    assert_mean(np.stack([np.bincount(places(index), minlength=40) for index in range(1000)]), 0.25)
    assert len({tuple(each) for each in (places(1), places(2), places(1, 2))}) == 3


@pytest.mark.parametrize(
    ("transforms", "size", "bits"),
    [
        ([], 1000, 32_000),
        ([RandomK(0.1)], 100, 3200),
        ([Quantize(4)], 1000, 4032),
        ([TopK(1)], 1000, 32_000),
        ([TopK(0.01), Quantize(4)], 1000, 72 + math.log2(math.comb(1000, 10))),
        ([RandomK(0.5), Quantize(2), TopK(1e-9)], 500, 34 + math.log2(500)),
    ],
)
def test_the_payload(transforms, size, bits):
    chain = Chain(transforms, False, 0, 1000)
    assert (chain.output_size, chain.payload.bits) == (size, pytest.approx(bits, rel=1e-12))


@pytest.mark.parametrize("name", ["TopK", "RandomK", "Quantize"])
@pytest.mark.slow
def test_the_closed_forms_stay_exact(tiny, name):
    """`expected` is the mean given the round's messages, so the differences have the mean 0."""
    flags = [f"--model.transforms+={name}", "--trainer.max_steps=500", "--trainer.val_check_interval=500"]
    rows = metrics(run := fit("run", *tiny, *flags, "--model.scheme.threshold=0.5"))
    assert_mean(np.array([row["divergence/measured"] / row["divergence/expected"] for row in rows]), 1)
    assert all(row["divergence/expected"] <= row["divergence/bound"] for row in rows)
    assert summary(run)["divergence/total"] == pytest.approx(np.mean([row["divergence/total"] for row in rows]))


@pytest.mark.slow
def test_the_total_of_random_k_is_its_formula(tiny_npz):
    rounds = []
    note = LambdaCallback(on_train_batch_end=lambda _, module, *__: rounds.append(module.reception))
    module = train(tiny_npz, 600, callbacks=[note], transforms=[RandomK(0.25)])[0]
    factor = module.engine.dimension / module.aircomp.link.dimension - 1
    totals = np.array([float(each.total) for each in rounds])
    formula = np.array([float(factor * each.true_update.square().sum() + each.expected) for each in rounds])
    assert_mean(totals - formula, 0)
    assert 4 * np.std(totals - formula) / np.sqrt(600) < 0.25 * formula.mean()


STATEFUL = [
    *("--model.transforms+=examples.age_mask.AgeMask", "--model.transforms.share=0.5"),
    *("--model.transforms+=own_transforms.Momentum", "--model.transforms+=TopK", "--model.transforms.share=0.3"),
    *("--model.error_feedback=true", "--data.clients_per_round=3", "--trainer.precision=64-true"),
    *("--model.network=own_classes.Small", "--model.network.middle=batch_norm", "--trainer.max_steps=10"),
]


@pytest.mark.slow
def test_client_state_does_not_depend_on_chunks_processes_or_a_kill(tiny):
    flags = [*tiny, *STATEFUL]
    whole = fit("whole", *flags)
    assert_agree(fit("chunks", *flags, "--model.chunk_memory_mb=0.001"), whole)
    assert_same_run(fit_killed_and_resumed("killed", *flags), whole)
    fit_on_ranks(3, {"three": flags, "moved": [*flags, "--trainer.max_steps=4", "--trainer.val_check_interval=10"]})
    fit_on_ranks(2, {"two": flags, "moved": flags})
    for other in ("two", "three"):
        assert_agree(other, whole)
    for other in ("two", "three", "moved"):
        torch.testing.assert_close(checkpoint(other)["transforms"], checkpoint(whole)["transforms"])


@pytest.mark.slow
def test_state_is_made_when_a_client_is_first_drawn_and_a_new_trainer_starts_without_it(tiny_npz):
    module, data, _ = train(tiny_npz, 1, SAMPLED, transforms=[TopK()], error_feedback=True)
    assert sorted(module.preparation.store.state()["transforms"]["clients"][0]) == data.federation.drawn(1).tolist()
    make_trainer(max_steps=6).fit(module, data)
    assert len(module.preparation.store.state()["transforms"]["clients"][0]) == 5
    make_trainer(max_steps=1).fit(module, data)
    assert len(module.preparation.store.state()["transforms"]["clients"][0]) == 3


def test_state_that_cannot_fit_is_refused_with_the_figure_and_the_limit(tiny, capsys):
    flags = [*tiny, "--model.network.hidden_sizes=[10000]", "--model.transforms+=RandomK", "--data.max_memory_gb=0.01"]
    line = refusal(capsys, *flags, "--model.error_feedback=true", "--model.gradients=loop")
    assert "7 clients would each remember 400,003 numbers, 0.0112 GB in all, and the limit is 0.01 GB" in line


def test_a_run_without_transforms_builds_no_row(tiny_npz, monkeypatch):
    def forbid(trainer, module):
        for method in ("rows", "row_groups", "entries"):
            monkeypatch.setattr(ClientGradients, method, lambda *_: pytest.fail("a row was built"))

    reception = train(tiny_npz, callbacks=[LambdaCallback(on_train_start=forbid)])[0].reception
    assert (reception.total, reception.update is reception.estimate) == (None, True)


@pytest.mark.slow
def test_an_analog_run_says_that_top_k_saves_it_nothing(tiny_npz, recwarn):
    train(tiny_npz, 1, transforms=[TopK(), RandomK()])
    train(tiny_npz, 1, transforms=[TopK()], scheme=wireless.Ideal())
    assert not [warning for warning in recwarn if "analog" in str(warning.message)]
    with pytest.warns(UserWarning, match="TopK saves an analog uplink nothing"):
        train(tiny_npz, 1, transforms=[TopK()])


@pytest.mark.slow
def test_error_feedback_that_does_nothing_or_harm_is_warned_of(tiny_npz):
    with pytest.warns(UserWarning, match="does nothing without"):
        train(tiny_npz, 1, error_feedback=True)
    with pytest.warns(ResultWarning, match="Quantize errs by 1.* can grow"):
        train(tiny_npz, 1, transforms=[Quantize(2)], error_feedback=True)
    with warnings.catch_warnings(action="error", category=ResultWarning):
        for transforms in ([RandomK(1e-9)], [TopK(0.01), Quantize(2)], [Quantize(4)]):
            train(tiny_npz, 1, transforms=transforms, error_feedback=True, scheme=wireless.Digital())


@pytest.mark.slow
def test_theorem_2_has_no_bound_under_a_transform(tiny):
    run = fit("run", *tiny, "--model.transforms+=RandomK", "--trainer.callbacks+=ConvergenceMonitor")
    assert "clients transform their gradients" in summary(run)["empty_claims"]["convergence/bound"]
    assert metrics(run)[-1]["convergence/sampling_variance"] > 0


@pytest.mark.slow
def test_error_feedback_takes_top_k_to_the_target_in_clearly_fewer_rounds_on_mnist():
    def rounds_to_target(seed, error_feedback):
        flags = ["--model.scheme=Ideal", "--model.transforms+=TopK", f"--model.error_feedback={error_feedback}"]
        flags += ["--model.network.hidden_sizes=[32]", "--model.learning_rate=0.1", f"--seed_everything={seed}"]
        flags += ["--trainer.max_steps=300", "--trainer.val_check_interval=10", "--wandb.mode=disabled"]
        stop = {"monitor": "val/accuracy", "mode": "max", "stopping_threshold": 0.85, "patience": 99}
        flags += ["--trainer.callbacks+=EarlyStopping", *(f"--trainer.callbacks.{k}={v}" for k, v in stop.items())]
        return summary(fit(f"{seed}-{error_feedback}", *flags))["rounds"]

    ratios = np.log([rounds_to_target(seed, False) / rounds_to_target(seed, True) for seed in range(3)])
    assert ratios.mean() - 4 * ratios.std(ddof=1) / np.sqrt(3) > np.log(1.5)
