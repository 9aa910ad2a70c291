"""The same local training in pfl-research, with no channel, no evaluation and no logging."""

import io
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from pfl.aggregate.simulate import SimulatedBackend
from pfl.algorithm import SCAFFOLD, FederatedAlgorithm, FederatedAveraging, FedProx, FedProxParams, NNAlgorithmParams
from pfl.algorithm.scaffold import SCAFFOLDParams
from pfl.callback.base import TrainingProcessCallback
from pfl.data.dataset import Dataset
from pfl.data.federated_dataset import FederatedDataset
from pfl.data.sampling import get_user_sampler
from pfl.data.user_state import InMemoryUserStateStorage
from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
from pfl.metrics import Metrics
from pfl.model.pytorch import PyTorchModel
from pfl.privacy import CentrallyAppliedPrivacyMechanism, GaussianMechanism
from torch import Tensor, nn

from airfl_lightning.base.environment import changed_environment
from airfl_lightning.base.tensors import to_device
from benchmarks.cases import Case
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


def _algorithm(case: Case, rounds: int) -> tuple[FederatedAlgorithm, NNAlgorithmParams]:
    common = {
        "central_num_iterations": rounds,
        "evaluation_frequency": rounds,
        "train_cohort_size": case.clients,
        "val_cohort_size": 0,
    }
    if "model.proximal" in case.flags:
        return FedProx(), FedProxParams(**common, mu=case.flags["model.proximal"])
    if case.flags.get("model.client") == "Scaffold":
        own = {"use_gradient_as_control_variate": False, "user_state_storage": InMemoryUserStateStorage()}
        return SCAFFOLD(), SCAFFOLDParams(**common, **own, population=case.clients)
    return FederatedAveraging(), NNAlgorithmParams(**common)


def run_pfl(case: Case, interleaver: Interleaver) -> None:
    data, generator = case.make_data(), np.random.default_rng(0)
    images, labels = data.data.x_train.to(interleaver.device), data.data.y_train.to(interleaver.device)

    def client_batch(client: int) -> Dataset:
        indices = to_device(generator.choice(data.shards[client], case.local_steps * BATCH_SIZE), labels)
        return Dataset((images.index_select(0, indices), labels[indices]), user_id=str(client))

    clients = FederatedDataset(client_batch, get_user_sampler("minimize_reuse", list(range(len(data.shards)))))
    classifier, bound = _Classifier(case.make_network()), case.flags.get("model.power.gradient_bound")
    privacy = [CentrallyAppliedPrivacyMechanism(GaussianMechanism(bound * LEARNING_RATE, 1.0))] if bound else []
    algorithm, parameters = _algorithm(case, interleaver.total_rounds)
    with changed_environment({"PFL_PYTORCH_DEVICE": str(interleaver.device)}), redirect_stdout(io.StringIO()):
        algorithm.run(
            parameters,
            SimulatedBackend(training_data=clients, val_data=None, postprocessors=privacy),
            PyTorchModel(classifier, torch.optim.SGD, torch.optim.SGD(classifier.parameters(), lr=1.0)),
            NNTrainHyperParams(local_num_epochs=1, local_learning_rate=LEARNING_RATE, local_batch_size=BATCH_SIZE),
            NNEvalHyperParams(local_batch_size=None),
            callbacks=[_Tick(interleaver)],
            send_metrics_to_platform=False,
        )
