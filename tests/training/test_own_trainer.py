"""The module in a user's own program: its Trainer, its subclasses, its copies."""

import copy
import pickle

import pytest
import pytorch_lightning as pl
import torch
from support import make_trainer

from airfl_lightning import InputError
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP
from airfl_lightning.tasks import Classification
from airfl_lightning.training.trainer_rules import check_trainer
from airfl_lightning.wireless import Channel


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
    torch.testing.assert_close(staged.state_dict(), straight.state_dict(), rtol=1e-9, atol=1e-11)
    torch.testing.assert_close(resumed.state_dict(), straight.state_dict(), rtol=1e-9, atol=1e-11)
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


def trained(module, tiny_npz, **options):
    trainer = make_trainer(**{"val_check_interval": 2} | options)
    trainer.fit(module, FederatedDataModule(tiny_npz, num_clients=3, batch_size=4))
    return trainer


def test_a_trained_module_can_be_pickled_and_copied_and_trains_on(tiny_npz):
    trained(module := AirFLModule(MLP([3])), tiny_npz)
    copies = [pickle.loads(pickle.dumps(module)), copy.deepcopy(module)]
    trained(module, tiny_npz)
    for other in copies:
        trained(other, tiny_npz)
        torch.testing.assert_close(other.state_dict(), module.state_dict(), rtol=0, atol=0)


def test_a_metric_that_a_task_keeps_forgets_earlier_validations(tiny_npz):
    class Keeps(Classification):
        def __init__(self):
            self.kept = super().metrics(3)

        def metrics(self, num_outputs):
            return self.kept

    modules = [AirFLModule(MLP([3]), learning_rate=0.5, task=task) for task in (Keeps(), Classification())]
    kept, new = (trained(module, tiny_npz).callback_metrics["val/accuracy"] for module in modules)
    assert kept == new
