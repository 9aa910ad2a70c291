"""One contract for every task, and regression against its closed form."""

import copy
import inspect

import numpy as np
import own_networks
import pytest
import torch
from sklearn import datasets
from sklearn import metrics as scores
from support import docs_class, fit, fit_on_ranks, make_trainer, metrics, summary, weights

from airfl_lightning import tasks
from airfl_lightning.data import IID, FederatedDataModule
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP
from airfl_lightning.wireless import Ideal

MAKERS = {name: kind for name in tasks.__all__ if not inspect.isabstract(kind := getattr(tasks, name))} | {
    "a loss alone": own_networks.LossOnly,
    "the docs' example": lambda: docs_class("tasks.md", "Huber")(),
}


@pytest.mark.parametrize("engine", ["factored", "vmap", "loop"])
@pytest.mark.parametrize("name", MAKERS)
def test_ideal_aggregation_of_any_task_is_sgd_on_the_joint_batch(name, engine, tiny_npz):
    task = MAKERS[name]()
    network = MLP([4]).build([1, 6, 6], 3 if task.has_classes else 1).double()
    plain, data = copy.deepcopy(network), FederatedDataModule(tiny_npz, num_clients=3, batch_size=4, partition=IID())
    module, trainer = (
        AirFLModule(network, scheme=Ideal(), learning_rate=0.1, gradients=engine, task=task),
        make_trainer(),
    )
    trainer.fit(module, data)
    optimizer = torch.optim.SGD(plain.parameters(), 0.1)
    for round_index in range(1, 5):
        inputs, targets = (part.flatten(0, 1) for part in data.sampler.draw(round_index).take(slice(None)))
        optimizer.zero_grad()
        task.loss(plain(inputs), targets).mean().backward()
        optimizer.step()
    torch.testing.assert_close(network.state_dict(), plain.state_dict(), rtol=1e-9, atol=1e-11)
    targets = data.data.y_test if task.has_classes else data.data.y_test.double()
    held_out = task.loss(plain(data.data.x_test.double()), targets).mean().item()
    assert trainer.callback_metrics["val/loss"].item() == pytest.approx(held_out, rel=1e-6)
    assert module.preparation.metric in trainer.callback_metrics


def held_out_outputs(run, raw):
    module = AirFLModule.load_from_checkpoint(run / "checkpoints/last.ckpt").double()
    return module(module.standardize(raw["x_test"])).detach()


@pytest.mark.parametrize(("offset", "unit", "spread"), [(0, 1, 0.01), (1e6, 1, 0.01), (0, 1e-6, 0.01), (3, 1, 0)])
def test_the_regression_metrics_are_scikit_learns(offset, unit, spread):
    generator = torch.Generator().manual_seed(0)
    targets = offset + torch.randn(90, 2, generator=generator, dtype=torch.float64) * torch.tensor([spread, 3])
    outputs = targets + 0.005 * torch.randn(90, 2, generator=generator, dtype=torch.float64)
    outputs, targets = unit * outputs, unit * targets
    found = {name: metric.set_dtype(torch.float64) for name, metric in tasks.Regression().metrics(2).items()}
    for metric in found.values():
        for part in zip(outputs.split(40), targets.split(40), strict=True):
            metric.update(*part)
    assert found["r2"].compute().item() == pytest.approx(scores.r2_score(targets, outputs), rel=1e-6)
    assert found["rmse"].compute().item() == pytest.approx(scores.mean_squared_error(targets, outputs) ** 0.5)


@pytest.mark.slow
def test_a_users_metrics_reach_the_bar_the_summary_and_several_processes(tiny, tiny_npz, capsys):
    raw = dict(np.load(tiny_npz))
    np.savez("few.npz", **(raw := raw | {name: raw[name][:200] for name in ("x_test", "y_test")}))  # one batch
    flags = [*tiny, "--data.dataset=few.npz", "--model.task=own_networks.Smoothed", "--trainer.precision=64-true"]
    run = fit("run", *flags, "--trainer.enable_progress_bar=true")
    facts, outputs, (out, err) = summary(run), held_out_outputs(run, raw), capsys.readouterr()
    assert (facts["metric"], facts["metric_goal"], facts["val/accuracy"]) == ("val/f1", "maximize", None)
    assert facts["val/f1"] == pytest.approx(scores.f1_score(raw["y_test"], outputs.argmax(1), average="macro"))
    assert facts["val/auroc"] == pytest.approx(
        scores.roc_auc_score(raw["y_test"], outputs.softmax(1), multi_class="ovr")
    )
    assert f"f1 {facts['val/f1']:.4g}" in err
    assert f"{facts['val/f1']:.4g}" in out
    fit_on_ranks(2, {"two": flags})
    for name in ("val/f1", "val/auroc", "val/loss"):
        assert summary("two")[name] == pytest.approx(facts[name], rel=1e-9)


class TestRidgeRegression:
    """On the diabetes table of Efron, Hastie, Johnstone and Tibshirani, which scikit-learn ships."""

    DECAY = 0.2

    @pytest.fixture
    def flags(self, tiny):
        datasets.load_diabetes(as_frame=True, scaled=False).frame.to_csv("diabetes.csv", index=False)
        own = ["data.dataset=diabetes.csv", "data.partition=IID", "data.weighting=samples", "model.task=Regression"]
        own += ["model.network.hidden_sizes=[]", "model.optimizer=SGD", f"model.optimizer.weight_decay={self.DECAY}"]
        return [
            *tiny,
            *(f"--{flag}" for flag in own),
            "--trainer.precision=64-true",
            "--trainer.val_check_interval=500",
        ]

    @pytest.fixture
    def normal_equations(self, flags):
        """F + λ‖w‖²/2 has the gradient H w − c."""
        data = FederatedDataModule("diabetes.csv", partition=IID())
        data.load(has_classes=False)
        rows = np.column_stack([data.data.x_train.flatten(1).double(), np.ones(len(data.data.x_train))])
        hessian = 2 * rows.T @ rows / len(rows) + self.DECAY * np.eye(11)
        return hessian, 2 * rows.T @ data.data.y_train.double().numpy()[:, 0] / len(rows)

    @pytest.mark.slow
    def test_ideal_aggregation_approaches_the_optimum(self, flags, normal_equations):
        schedule = [
            "--model.lr_scheduler=CosineAnnealingLR",
            "--model.lr_scheduler.T_max=600",
            "--trainer.max_steps=600",
        ]
        run = fit(
            "run", *flags, *schedule, "--model.scheme=Ideal", "--data.batch_size=300", "--model.learning_rate=0.1"
        )
        optimum = np.linalg.solve(*normal_equations)
        assert np.linalg.norm(weights(run).numpy() - optimum) < 0.005 * np.linalg.norm(optimum)
        assert (summary(run)["metric"], summary(run)["metric_goal"]) == ("val/rmse", "minimize")
        assert summary(run)["val/rmse"] == pytest.approx(summary(run)["val/loss"] ** 0.5)

    @pytest.mark.slow
    def test_theorem_2_holds_over_the_air_with_the_exact_smoothness(self, flags, normal_equations):
        monitor = ["--trainer.callbacks+=ConvergenceMonitor", "--trainer.callbacks.every_n_rounds=1"]
        flags = [*flags, *monitor, "--trainer.max_steps=100"]
        ends = [metrics(fit(str(seed), *flags, f"--seed_everything={seed}"))[-1] for seed in range(5)]
        hessian, constant = normal_equations
        assert ends[0]["convergence/penalized_smoothness"] == pytest.approx(np.linalg.eigvalsh(hessian)[-1], rel=1e-9)
        slack = [
            end["convergence/penalized_bound"] - end["convergence/penalized_mean_squared_gradient_norm"] for end in ends
        ]
        assert np.mean(slack) > 3 * np.std(slack, ddof=1) / np.sqrt(5)
        assert "penalized_bound" in summary("0")["empty_claims"]["convergence/bound"]

        gradient = hessian @ weights("0").numpy() - constant
        next_round = metrics(fit("0", "--trainer.max_steps=101"))[-1]
        assert next_round["convergence/penalized_squared_gradient_norm"] == pytest.approx(gradient @ gradient, rel=1e-6)
