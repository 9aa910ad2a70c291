"""A client's rule among the other parts of a run: chunks, processes, checkpoints, selection, claims and the proof."""

import numpy as np
import pytest
import torch
from generated_networks import FACTORABLE, Batches, build, select_engine
from literal import LiteralChain, assert_same_weights, step, train, update_of
from own_client_rules import Counting, Hoarding, Restless
from pytorch_lightning.callbacks import LambdaCallback
from support import (
    assert_agree,
    assert_same_run,
    checkpoint,
    fit,
    fit_killed_and_resumed,
    fit_on_ranks,
    refusal,
    summary,
)

from airfl_lightning.callbacks import ConvergenceMonitor, PrivacyMonitor
from airfl_lightning.clients import ClientRule, LocalSGD, Scaffold
from airfl_lightning.errors import InputError, ResultWarning
from airfl_lightning.gradients.chunk import ClientGradients, DensePart
from airfl_lightning.gradients.layers import embedding
from airfl_lightning.gradients.layers.linear import FactoredWeight
from airfl_lightning.gradients.local import LocalTraining
from airfl_lightning.module import AirFLModule
from airfl_lightning.selection import Cohort, NormProportional, Selection
from airfl_lightning.transforms import TopK
from airfl_lightning.wireless import Digital, EnergyDetection, Ideal, PowerBudget

SAMPLED = [
    "--data.clients_per_round=4",
    "--model.local_steps=2",
    "--trainer.max_steps=8",
    "--trainer.precision=64-true",
]
FEEDBACK = ["--model.transforms=RandomK", "--model.transforms.share=0.5", "--model.error_feedback=true"]
RULES = {
    "built-in": ["--model.client=Scaffold", "--model.client.decay=0.1", *FEEDBACK],
    "own": ["--model.client=own_client_rules.Restless", "--model.client.decay=0.1"],
}


@pytest.mark.slow
def test_results_depend_neither_on_chunks_nor_on_processes_nor_on_being_killed(tiny):
    runs = {name: [*tiny, *SAMPLED, "--trainer.log_every_n_steps=1", *flags] for name, flags in RULES.items()}
    for count in (2, 3):
        fit_on_ranks(count, {f"{name}-{count}": flags for name, flags in runs.items()})
    for name, flags in runs.items():
        whole = fit(name, *flags)
        assert_same_run(whole, fit_killed_and_resumed(f"{name}-killed", *flags))
        for other in (fit(f"{name}-chunks", *flags, "--model.chunk_memory_mb=0.001"), f"{name}-2", f"{name}-3"):
            assert_agree(whole, other)
            torch.testing.assert_close(checkpoint(whole)["client"], checkpoint(other)["client"], rtol=1e-9, atol=1e-11)


@pytest.mark.slow
def test_the_rule_is_a_setting_of_the_run_and_a_checkpoint_rebuilds_it(tiny, capsys):
    flags = [*tiny, "--trainer.max_steps=1", "--model.client=Scaffold"]
    run = fit("run", *flags)
    assert "Set model.client.decay" in summary(run)["warnings"][0]
    assert "model.client.decay = 0.5" in refusal(capsys, *flags, "--model.client.decay=0.5", "--run_dir=run")
    assert type(AirFLModule.load_from_checkpoint(run / "checkpoints/last.ckpt").preparation.client) is Scaffold


@pytest.mark.slow
def test_the_default_rule_builds_no_row(tiny_npz, monkeypatch):
    def forbid(*_):
        monkeypatch.setattr(ClientGradients, "row_groups", None)
        monkeypatch.setattr(DensePart, "write_rows", None)
        monkeypatch.setattr(FactoredWeight, "write_rows", None)

    options = {"local_steps": 2, "proximal": 0.1, "local_learning_rate": 0.2, "gradients": "factored"}
    options["callbacks"] = [LambdaCallback(on_train_start=forbid)]
    assert train(tiny_npz, 2, client=LocalSGD(), **options)[0].preparation.store.state() == {}
    monkeypatch.undo()
    with pytest.raises(TypeError, match="not callable"):
        train(tiny_npz, 2, client=LocalSGD(0.5), **options)


class Listening(ClientRule):
    def finish(self, sums, context):
        return sums + context.shared_state.get("last", 0.0) / 2

    def observe(self, update, context):
        assert (context.state, context.scratch, len(context.sums)) == ({}, {}, 0)
        assert (context.clients.tolist(), context.weights.shape, context.num_clients) == ([0, 1, 2, 3, 4], (5, 1), 5)
        context.shared_state["last"] = update


def test_transforms_get_what_the_rule_sends_and_the_rule_sees_the_decoded_update(tiny_npz, monkeypatch):
    monkeypatch.setattr("airfl_lightning.checks.clients._CLIENTS", 5)
    module, data, network = train(tiny_npz, 3, client=Listening(), scheme=Ideal(), transforms=[TopK(0.2)])
    chain, last = LiteralChain([TopK(0.2)], False, module.engine.dimension), 0
    for index in (1, 2, 3):
        batch = data.sampler.draw(index)
        last = np.mean([chain.message(update_of(network, batch, k) + last / 2, k, index) for k in range(5)], axis=0)
        step(network, last)
    assert_same_weights(module.network, network)


class Largest(Selection):
    reads = ("norms",)

    def choose(self, view):
        return Cohort([view.norms.argmax()])


def test_training_only_to_measure_norms_changes_no_state(tiny_npz):
    module = train(tiny_npz, 3, {"clients_per_round": 1}, client=Counting(), selection=Largest())[0]
    counted = {client: int(state["rounds"]) for client, state in module.preparation.rule.memory.clients.items()}
    assert counted == {client: rounds for client, rounds in enumerate(module.ledger.rounds()) if rounds}


def test_an_uplink_that_asks_for_the_messages_twice_counts_the_round_once(tiny_npz):
    module = train(tiny_npz, 2, client=Counting(), scheme=EnergyDetection())[0]
    assert [int(state["rounds"]) for state in module.preparation.rule.memory.clients.values()] == [2] * 5


@pytest.mark.slow
def test_scaffold_refuses_weights_that_hide_the_sum_of_its_variates(tiny_npz):
    before_round_1 = [LambdaCallback(on_train_start=lambda *_: pytest.fail("it was not refused in time"))]
    for rule in (Scaffold(0.1), Restless(0.1)):
        with pytest.raises(InputError, match=f"{type(rule).__name__} is refused: model.selection = NormProportional"):
            train(
                tiny_npz,
                1,
                {"clients_per_round": 3},
                before_round_1,
                client=rule,
                selection=NormProportional(),
                scheme=Ideal(),
            )


class UnequalLate(Selection):
    def choose(self, view):
        return Cohort([0, 1], [1.0, 2.0 if view.round_index > 8 else 1.0])


@pytest.mark.slow
def test_such_weights_are_refused_in_a_late_round_too(tiny_npz):
    with pytest.raises(InputError, match=r"model\.selection = UnequalLate gives weights"):
        train(tiny_npz, 9, {"clients_per_round": 2}, client=Scaffold(0.1), selection=UnequalLate(), scheme=Ideal())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "model.scheme = TruncatedInversion"),
        ({"scheme": Digital()}, "model.scheme = Digital"),
        ({"scheme": Ideal(), "transforms": [TopK()]}, "model.transforms = TopK"),
        ({"scheme": Ideal(), "power": PowerBudget(gradient_bound=1)}, "model.power.gradient_bound"),
    ],
)
@pytest.mark.slow
def test_scaffold_without_decay_warns_of_each_cause_of_errors(tiny_npz, options, cause):
    with pytest.warns(ResultWarning, match=f"under {cause} it can err.*Set model.client.decay"):
        train(tiny_npz, 1, client=Scaffold(), **options)


@pytest.mark.parametrize("options", [{"client": Scaffold(0.1)}, {"client": Scaffold(), "scheme": Ideal()}])
@pytest.mark.slow
def test_with_decay_or_without_errors_it_is_silent(tiny_npz, options, no_result_warning):
    assert train(tiny_npz, 1, **options)[0].global_step == 1


def test_state_that_cannot_fit_in_memory_is_refused(tiny_npz):
    class Large(Counting):
        def initial_state(self, size):
            return super().initial_state(size) | {"large": torch.zeros(10**5)}

    with pytest.raises(InputError, match=r"model\.client is refused: 5 clients would each remember 100,001 numbers"):
        train(tiny_npz, data={"max_memory_gb": 0.003}, client=Large())


def test_theorem_2_is_empty_under_a_rule(tiny_npz):
    train(tiny_npz, 1, callbacks=[monitor := ConvergenceMonitor(1, 1)], client=Scaffold(0.1))
    assert "model.client changes the clients' steps" in monitor.empty_claims["convergence/bound"]


@pytest.mark.slow
def test_epsilon_stays_unless_a_rule_keeps_data_on_itself(tiny_npz):
    def epsilon(rule):
        options = {"power": PowerBudget(gradient_bound=0.5), "callbacks": [monitor := PrivacyMonitor()]}
        return monitor.results(train(tiny_npz, 2, client=rule, **options)[0])["privacy/epsilon"]

    assert epsilon(Scaffold(0.1)) == epsilon(Restless(0.1)) == epsilon(None) > 0
    with pytest.warns(UserWarning, match="model.client = Hoarding keeps something of a gradient on itself"):
        assert epsilon(Hoarding()) is None


# The proof


def engine_under_a_rule(*blocks, steps=1):
    network, training = build(*(FACTORABLE[name] for name in blocks)), LocalTraining(steps, 1.0, has_rule=True)
    return select_engine("factored", network, Batches(3, 4), 3, training=training, is_random="dropout" in str(blocks))


@pytest.mark.slow
def test_under_a_rule_the_fast_engine_is_proved_for_every_kind_of_layer():
    names = list(FACTORABLE)
    assert {engine_under_a_rule(*names[start::8], steps=3).name for start in range(8)} == {"factored"}


def test_the_proof_finds_a_layer_that_ignores_a_rules_start(monkeypatch):
    assert engine_under_a_rule("embedding").name == "factored"
    monkeypatch.setattr(embedding, "_look_up", lambda *given, real=embedding._look_up: 0 * real(*given))
    with pytest.raises(InputError, match="differ from plain"):
        engine_under_a_rule("embedding")
