"""DistilBERT with LoRA as its recipe has it, but with random weights and tokens, so that nothing is downloaded."""

import functools
import tempfile
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F

from airfl_lightning.networks import Transformers
from airfl_lightning.networks.finetuning import freeze
from benchmarks.interleave import LEARNING_RATE

_BATCH_SIZE, _TOKENS, _CLASSES = 4, 24, 10
_LORA = {"r": 4, "lora_alpha": 16, "target_modules": ["q_lin", "v_lin"]}
_FROZEN = ["layers.0.pre_classifier"]


@functools.cache
def _folder() -> tempfile.TemporaryDirectory:
    from transformers import DistilBertConfig, DistilBertModel

    folder = tempfile.TemporaryDirectory()
    DistilBertModel(DistilBertConfig()).save_pretrained(folder.name)
    return folder


def texts() -> list[dict[str, Any]]:
    """Rows of 12 to 24 tokens, with their padding."""
    ids = torch.randint(1000, 20_000, (100, _TOKENS), generator=torch.Generator().manual_seed(0))
    masks = (torch.arange(_TOKENS) < 12 + torch.arange(len(ids))[:, None] % 13).long()
    return [{"input_ids": ids[i] * masks[i], "attention_mask": masks[i], "label": i % _CLASSES} for i in range(100)]


def fit_flags() -> dict[str, Any]:
    network = {"model.network": "Transformers", "model.network.name": _folder().name, "model.network.lora": _LORA}
    data = {"data.dataset": f"{__name__}.texts", "data.partition": "IID", "data.batch_size": _BATCH_SIZE}
    return network | data | {"model.frozen": _FROZEN}


def bare_sgd_step(num_clients: int, device: torch.device) -> Callable[[], None]:
    network = Transformers(_folder().name, _LORA).build([_TOKENS], _CLASSES).to(device)
    freeze(network, _FROZEN)
    columns = torch.utils.data.default_collate(texts()[: num_clients * _BATCH_SIZE])
    batch = {name: column.to(device) for name, column in columns.items()}
    labels, optimizer = batch.pop("label"), torch.optim.SGD(network.parameters(), LEARNING_RATE)

    def step() -> None:
        optimizer.zero_grad()
        F.cross_entropy(network(**batch), labels).backward()
        optimizer.step()

    return step
