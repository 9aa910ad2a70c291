import pytest
import torch
import torch.nn.functional as F
from support import make_trainer
from torchmetrics import MeanMetric

from airfl_lightning.data import FederatedDataModule
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP
from airfl_lightning.tasks import Classification


class FirstLogit(MeanMetric):
    higher_is_better = True

    def update(self, outputs, targets):
        super().update(outputs[:, 0])


class WithAMean(Classification):
    def metrics(self, num_outputs):
        return {"first": FirstLogit()}


@pytest.mark.parametrize("stage", ["validate", "test"])
def test_in_float64_the_loss_and_a_users_mean_keep_all_their_digits(tiny_npz, stage):
    module, data = AirFLModule(MLP([4]), task=WithAMean()), FederatedDataModule(tiny_npz, num_clients=3)
    (found,) = getattr(make_trainer(), stage)(module, data, verbose=False)
    inputs, labels = (torch.cat(parts) for parts in zip(*data.val_dataloader(), strict=True))
    outputs = module(inputs.double()).detach()
    expected = [outputs[:, 0].mean().item(), F.cross_entropy(outputs, labels).item()]
    assert list(found.values()) == pytest.approx(expected, rel=1e-13, abs=0)
