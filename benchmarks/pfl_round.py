"""The same federated SGD in pfl-research, with no channel, no evaluation and no logging."""

import contextlib
import io
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from pfl.aggregate.simulate import SimulatedBackend
from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
from pfl.callback.base import TrainingProcessCallback
from pfl.data.dataset import Dataset
from pfl.data.federated_dataset import FederatedDataset
from pfl.data.sampling import get_user_sampler
from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
from pfl.metrics import Metrics
from pfl.model.pytorch import PyTorchModel
from torch import Tensor, nn

from airfl_lightning.data import FederatedDataModule
from benchmarks.interleave import BATCH_SIZE, LEARNING_RATE, Interleaver


class _Classifier(nn.Module):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def loss(self, images: Tensor, labels: Tensor, **_: Any) -> Tensor:
        return F.cross_entropy(self.network(images), labels.long())

    def metrics(self, *_: Any, **__: Any) -> dict[str, Any]:
        return {}


class _Tick(TrainingProcessCallback):
    def __init__(self, interleaver: Interleaver) -> None:
        self._interleaver = interleaver

    def after_central_iteration(self, *_: Any, **__: Any) -> tuple[bool, Metrics]:
        self._interleaver.tick()
        return False, Metrics()


def run_pfl(network: nn.Module, num_clients: int, local_steps: int, interleaver: Interleaver) -> None:
    data = FederatedDataModule(num_clients=num_clients)
    data.setup()
    generator = np.random.default_rng(0)

    def client_batch(client: int) -> Dataset:
        indices = torch.from_numpy(generator.choice(data.shards[client], local_steps * BATCH_SIZE))
        return Dataset((data.data.x_train.index_select(0, indices), data.data.y_train[indices]))

    clients = FederatedDataset(client_batch, get_user_sampler("minimize_reuse", list(range(num_clients))))
    classifier = _Classifier(network)
    rounds = interleaver.total_rounds
    with contextlib.redirect_stdout(io.StringIO()):
        FederatedAveraging().run(
            NNAlgorithmParams(rounds, evaluation_frequency=rounds, train_cohort_size=num_clients, val_cohort_size=0),
            SimulatedBackend(training_data=clients, val_data=None),
            PyTorchModel(classifier, torch.optim.SGD, torch.optim.SGD(classifier.parameters(), lr=1.0)),
            NNTrainHyperParams(local_num_epochs=1, local_learning_rate=LEARNING_RATE, local_batch_size=BATCH_SIZE),
            NNEvalHyperParams(local_batch_size=None),
            callbacks=[_Tick(interleaver)],
            send_metrics_to_platform=False,
        )
