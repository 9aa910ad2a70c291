"""Whole rounds against loops written out here, and the metrics that they log."""

import copy
import gc
import itertools
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from baseband import simulate
from own_classes import FrozenAndUnused
from support import CHECKOUT, SCHEMES, airfl, assert_same_run, checkpoint, fit, make_trainer, metrics, summary, weights
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from airfl_lightning import InputError, wireless
from airfl_lightning.cli.main import main
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP
from airfl_lightning.runs.fit import Run
from airfl_lightning.training.trainer_rules import check_trainer
from airfl_lightning.wireless import Channel, Ideal, PowerBudget

ENGINES = ["factored", "vmap", "loop"]
K, RATE, ROUNDS = 5, 0.1, 4


def train(tiny_npz, network=None, **options):
    """Through the Python interface. Returns the module, the data, and the network as it started."""
    torch.manual_seed(0)
    network = (network or MLP([9]).build((1, 6, 6), 3)).double()
    start, data = copy.deepcopy(network), FederatedDataModule(tiny_npz, num_clients=K, batch_size=4)
    module, trainer = AirFLModule(network, learning_rate=RATE, **options), make_trainer()
    trainer.fit(module, datamodule=data)
    assert trainer.global_step == ROUNDS
    return module, data, start


def sgd_step(network, inputs, labels):
    optimizer = torch.optim.SGD(network.parameters(), RATE)
    optimizer.zero_grad()
    F.cross_entropy(network(inputs), labels).backward()
    optimizer.step()


def assert_same_weights(one, other):
    torch.testing.assert_close(*(parameters_to_vector(n.parameters()) for n in (one, other)), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("scheme", "subchannels", "bound"),
    [(name, 1, None) for name in SCHEMES] + [("TruncatedInversion", s, 0.9) for s in (1, 3)],
)
def test_training_equals_the_literal_baseband_simulation(tiny_npz, engine, scheme, subchannels, bound):
    module, data, network = train(
        tiny_npz,
        gradients=engine,
        scheme=getattr(wireless, scheme)(),
        channel=Channel(subchannels=subchannels),
        power=PowerBudget(gradient_bound=bound),
    )
    assert module.engine.name == engine
    for round_index in range(1, ROUNDS + 1):
        clients = zip(*data.sampler.draw(round_index).take(slice(None)), strict=True)
        losses = [F.cross_entropy(network(inputs), labels) for inputs, labels in clients]
        gradients = [parameters_to_vector(torch.autograd.grad(loss, list(network.parameters()))) for loss in losses]
        estimate, ideal, _ = simulate(module.aircomp, torch.stack(gradients), round_index)
        stepped = parameters_to_vector(network.parameters()) - RATE * torch.from_numpy(estimate)
        vector_to_parameters(stepped.detach(), network.parameters())
    assert_same_weights(module.network, network)
    assert float(module.reception.measured) == pytest.approx(np.sum((estimate - ideal) ** 2))
    assert float(module.loss) == pytest.approx(sum(losses).item() / K)


@pytest.mark.parametrize("engine", ENGINES)
def test_ideal_aggregation_is_sgd_on_the_joint_batch(tiny_npz, engine):
    module, data, network = train(tiny_npz, scheme=Ideal(), gradients=engine)
    for round_index in range(1, ROUNDS + 1):
        inputs, labels = data.sampler.draw(round_index).take(slice(None))
        sgd_step(network, inputs.flatten(0, 1), labels.flatten())
    assert_same_weights(module.network, network)


@pytest.mark.parametrize("engine", ["auto", "vmap", "loop"])
def test_local_steps_are_fedavg(tiny_npz, engine):
    module, data, network = train(tiny_npz, scheme=Ideal(), gradients=engine, local_steps=3)
    for round_index in range(1, ROUNDS + 1):
        batch, clients = data.sampler.draw(round_index, 3), [copy.deepcopy(network) for _ in range(K)]
        for (k, client), step in itertools.product(enumerate(clients), range(3)):
            inputs, labels = batch.take(slice(k, k + 1), step)
            sgd_step(client, inputs[0], labels[0])
        average = torch.stack([parameters_to_vector(client.parameters()) for client in clients]).mean(0)
        vector_to_parameters(average.detach(), network.parameters())
    assert_same_weights(module.network, network)


def test_frozen_parameters_are_not_sent(tiny_npz):
    module, _, start = train(tiny_npz, FrozenAndUnused())
    assert module.aircomp.link.dimension == 6 + 27
    assert torch.equal(module.network.frozen.weight, start.frozen.weight)
    assert not torch.equal(module.network.head.weight, start.head.weight)


def test_without_a_sender_active_count_does_not_even_decay_the_weights(tiny_npz):
    module, _, start = train(
        tiny_npz,
        scheme=wireless.ActiveCountInversion(30),
        optimizer=lambda parameters, rate: torch.optim.SGD(parameters, rate, weight_decay=0.5),
    )
    assert_same_weights(module.network, start)


def test_the_python_interface_follows_seed_everything_and_checks_the_trainer(tiny_npz):
    pl.seed_everything(5, verbose=False)
    assert AirFLModule().seed == FederatedDataModule().seed == 5
    assert AirFLModule().network is not AirFLModule().network
    for options, key in (({"precision": "bf16-true"}, "precision"), ({"max_steps": -1, "max_epochs": 1}, "max_epochs")):
        with pytest.raises(InputError, match=f"trainer.{key}"):
            make_trainer(**options).fit(AirFLModule(), datamodule=FederatedDataModule(tiny_npz))


def test_a_trainer_continues_by_a_second_fit_or_from_a_checkpoint(tiny_npz):
    def parts(rho=0.5):
        return AirFLModule(MLP([9]), Channel(rho=rho)), FederatedDataModule(tiny_npz)

    (straight, data), (staged, _), (resumed, _), trainer = parts(), parts(), parts(), make_trainer()
    make_trainer(max_steps=8).fit(straight, data)
    trainer.fit(staged, data)
    trainer.save_checkpoint("four.ckpt")
    trainer.fit_loop.epoch_loop.max_steps = 8
    trainer.fit(staged, data)
    make_trainer(max_steps=8).fit(resumed, data, ckpt_path="four.ckpt")
    assert_same_weights(staged, straight)
    assert_same_weights(resumed, straight)
    with pytest.raises(InputError, match=r"channel.rho = 0.9 \(it has 0.5\)"):
        make_trainer(max_steps=8).fit(*parts(0.9), ckpt_path="four.ckpt")
    assert AirFLModule.load_from_checkpoint("four.ckpt", network=MLP([9])).aircomp.channel.rho == 0.5
    with pytest.warns(UserWarning, match="channel.rho = 0.9"):
        AirFLModule.load_from_checkpoint("four.ckpt", channel=Channel(rho=0.9))

    head = straight.network.layers[-1] = torch.nn.Linear(9, 3)
    before = head.bias.tolist()
    make_trainer().fit(straight, data)
    assert head.bias.tolist() != before
    with pytest.raises(InputError, match="ddp_fork"):
        check_trainer(make_trainer(strategy="ddp_fork", devices=2), straight)


def test_the_optimizer_does_not_overwrite_the_estimate(tiny_npz):
    def nesterov(parameters, rate):
        return torch.optim.SGD(parameters, rate, momentum=0.9, nesterov=True, foreach=True)

    reception = train(tiny_npz, optimizer=nesterov)[0].reception
    torch.testing.assert_close((reception.estimate - reception.ideal).square().sum(), reception.measured)


def test_the_run_folder(tiny, capsys):
    run = fit("run", *tiny, "--trainer.max_steps=25", "--trainer.enable_progress_bar=true")
    rows, facts, (out, err) = metrics(run), summary(run), capsys.readouterr()
    assert [row["round"] for row in rows] == list(range(1, 26))
    assert [row["round"] for row in rows if row["val/accuracy"] is not None] == [10, 20, 25]
    assert (facts["format_version"], facts["status"], facts["rounds"], facts["engine"]) == (
        1,
        "finished",
        25,
        "factored",
    )
    assert (facts["val/accuracy"], len(facts["distances_m"])) == (rows[-1]["val/accuracy"], 7)
    for name in ("measured", "expected", "bound", "bound_paper"):
        mean = np.mean([row[f"divergence/{name}"] for row in rows])
        assert facts[f"divergence/{name}"] == pytest.approx(mean) == rows[-1][f"divergence_mean/{name}"]
    budget_j = 0.1 * facts["dimension"] * 1e-6
    assert rows[-1]["aircomp/energy_j"] == pytest.approx(sum(7 * row["aircomp/mean_power"] * budget_j for row in rows))
    assert checkpoint(run)["global_step"] == 25
    assert all(word in out for word in ("accuracy", "threshold", "paper's bound", "run folder"))
    assert "25/25" in err
    assert sorted(path.name for path in Path().iterdir()) == ["run"]

    assert_same_run(run, fit("again", f"--config={run}/config.yaml"))
    assert not torch.equal(weights(run), weights(fit("other", f"--config={run}/config.yaml", "--seed_everything=1")))


def test_two_runs_without_a_folder_get_one_each(tiny):
    assert main(["fit", *tiny]) == main(["fit", *tiny]) == 0
    assert_same_run(*Path("runs").iterdir())


def test_logging_less_changes_no_weight_and_no_energy(tiny):
    every, some = fit("every", *tiny), fit("some", *tiny, "--trainer.log_every_n_steps=7")
    assert torch.equal(weights(every), weights(some))
    assert [row["round"] for row in metrics(some) if row["divergence/measured"] is not None] == [7, 14, 20]
    assert [row["round"] for row in metrics(some)] == [7, 10, 14, 20]
    assert summary(every)["aircomp/energy_j"] == summary(some)["aircomp/energy_j"]


def test_schemes_with_one_seed_are_paired_and_leave_foreign_bounds_empty(tiny):
    truncated, full, ideal = (
        fit(name, *tiny, f"--model.scheme={name}") for name in ("TruncatedInversion", "FullPower", "Ideal")
    )
    assert metrics(truncated)[0]["train/loss"] == metrics(full)[0]["train/loss"] == metrics(ideal)[0]["train/loss"]
    assert summary(truncated)["distances_m"] == summary(full)["distances_m"]
    assert (
        summary(full)["divergence/bound"]
        is metrics(full)[0]["divergence/expected"]
        is summary(full)["threshold"]
        is None
    )
    assert (summary(ideal)["divergence/measured"], summary(ideal)["aircomp/peak_power"]) == (0, None)


def test_validate_test_and_load_from_checkpoint_see_every_sample(tiny, tiny_npz, capsys):
    run = fit("run", *tiny, "--model.channel.rho=0.7")
    module = AirFLModule.load_from_checkpoint(run / "checkpoints/last.ckpt", weights_only=True)
    raw = np.load(tiny_npz)
    logits = module(torch.from_numpy((raw["x_test"] - raw["x_train"].mean()) / raw["x_train"].std()))
    accuracy = np.mean(logits.argmax(1).numpy() == raw["y_test"])
    assert module.aircomp.channel.rho == 0.7
    assert summary(run)["val/accuracy"] == accuracy
    assert summary(run)["val/loss"] == pytest.approx(
        F.cross_entropy(logits, torch.from_numpy(raw["y_test"])).item(), rel=1e-5
    )
    for command, flag, name in (
        ("validate", f"--run_dir={run}", "val"),
        ("test", f"--ckpt_path={run}/checkpoints/last.ckpt", "test"),
    ):
        capsys.readouterr()
        assert main([command, flag]) == 0
        printed = dict(line.split() for line in capsys.readouterr().out.splitlines())
        assert float(printed[f"{name}/accuracy"]) == pytest.approx(accuracy)
    assert main(["validate", f"--run_dir={run}", "--model.channel.rho=0.5"]) == 2
    assert main(["validate", f"--run_dir={run}", "--data.dataset=mnist5k"]) == 2
    assert main(["test"]) == 2
    errors = capsys.readouterr().err
    assert all(text in errors for text in ("model.channel.rho = 0.5", "does not fit", "needs trained weights"))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_precisions_follow_the_same_path(tiny, engine):
    runs = [
        fit(p, *tiny, f"--model.gradients={engine}", f"--trainer.precision={p}")
        for p in ("64-true", "32-true", "bf16-mixed")
    ]
    exact, single, mixed = map(weights, runs)
    assert (exact.dtype, mixed.dtype) == (torch.float64, torch.float32)
    assert (exact - single).norm() / exact.norm() < 1e-5 < (exact - mixed).norm() / exact.norm() < 0.05


@pytest.mark.parametrize(
    ("flags", "engine"),
    [
        (["--model.network=CNN", "--model.network.channels=[4]"], "factored"),
        (["--model.network=own_classes.Lazy"], "factored"),
        (["--model.network=own_classes.Small", "--model.network.middle=dropout", "--model.gradients=vmap"], "vmap"),
        (["--model.network=own_classes.Small", "--model.network.middle=batch_statistics"], "factored"),
    ],
)
@pytest.mark.slow
def test_other_networks_learn_and_repeat(tiny, flags, engine):
    one, two = (
        fit(
            name,
            *tiny,
            "--data.partition=IID",
            "--data.num_clients=3",
            "--trainer.max_steps=60",
            "--trainer.val_check_interval=60",
            "--data.batch_size=16",
            *flags,
        )
        for name in "ab"
    )
    assert summary(one)["engine"] == engine
    assert summary(one)["val/accuracy"] > 0.4
    assert_same_run(one, two)


def test_a_run_that_diverges_ends_at_once_and_keeps_its_metrics(tiny, capsys):
    flags = [*tiny, "--model.channel.noise_dbm=90", "--trainer.max_steps=1000"]
    run = fit("run", *flags, status=3)
    rows = metrics(run)
    assert (summary(run)["status"], summary(run)["rounds"]) == ("diverged", len(rows))
    assert 1 < len(rows) < 30
    assert np.isfinite([row["train/loss"] for row in rows[:-1]]).all()
    fit(run, *flags, status=3)
    assert "already diverged" in capsys.readouterr().out


@pytest.mark.slow
def test_the_default_run_learns_quietly_and_agrees_with_the_theory():
    result = airfl("fit")
    (run,) = Path("runs").iterdir()
    facts = summary(run)
    assert facts["val/accuracy"] >= 0.89
    assert facts["divergence/measured"] == pytest.approx(facts["divergence/expected"], rel=0.1)
    assert facts["divergence/bound_paper"] < facts["divergence/measured"] < facts["divergence/bound"]
    assert max(row["aircomp/peak_power"] for row in metrics(run)) <= 1
    assert len(result.stdout.splitlines()) == 6
    assert all("rounds" in line for line in result.stderr.splitlines() if line), result.stderr


@pytest.mark.slow
def test_the_papers_config_learns_full_mnist(mnist_root):
    run = fit(
        "run",
        f"--config={CHECKOUT}/configs/paper.yaml",
        f"--data.root={mnist_root}",
        "--trainer.val_check_interval=2000",
    )
    assert summary(run)["val/accuracy"] >= 0.89


@pytest.mark.slow
def test_no_tensor_outlives_its_round(tiny):
    counts = []

    class Census(pl.Callback):
        def on_train_batch_end(self, trainer, pl_module, *_):
            if trainer.global_step % 320 == 0:
                pl_module.flush()
                gc.collect()
                objects = gc.get_objects()
                counts.append((sum(type(item) is torch.Tensor for item in objects), len(objects)))

    run = Run([*tiny, "--trainer.max_steps=1280"])
    run.trainer.callbacks.append(Census())
    run.execute()
    assert counts[-1][0] == counts[1][0]
    assert counts[-1][1] - counts[1][1] < 320


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
@pytest.mark.parametrize("engine", ENGINES)
def test_a_gpu_gives_the_numbers_of_the_cpu(tiny, engine):
    flags = [*tiny, "--trainer.precision=64-true", f"--model.gradients={engine}"]
    cpu, gpu = fit("cpu", *flags), fit("gpu", *flags, "--trainer.accelerator=cuda")
    torch.testing.assert_close(weights(cpu), weights(gpu).cpu(), rtol=1e-9, atol=1e-11)
