import gc
import tracemalloc
import weakref

import numpy as np
import pytest
import torch
from data_files import save_npz
from scipy import stats

from airfl_lightning.base.federation import Federation
from airfl_lightning.data import Dirichlet, FederatedDataModule
from airfl_lightning.data.rounds import RoundSampler


def test_held_out_batches_mix_the_classes():
    data = FederatedDataModule("mnist5k")
    data.setup()
    assert [(len(labels), len(labels.unique())) for _, labels in data.val_dataloader()] == [(500, 10)] * 2


def test_clients_draw_uniformly_from_their_own_shard(tiny_npz):
    data = FederatedDataModule(tiny_npz, num_clients=4, batch_size=50, partition=Dirichlet(3))
    data.setup()
    drawn = torch.cat([data.sampler.draw(round_index)._indices[0] for round_index in range(100)], dim=1)
    for shard, indices in zip(data.shards, drawn, strict=True):
        counts = indices.bincount(minlength=210).numpy()[shard]
        assert counts.sum() == 5000
        assert stats.chisquare(counts).pvalue > 1e-3


def numbered(has_classes=True, **settings):
    """60 samples whose input is their own index."""
    x, y = np.arange(60)[:, None], np.arange(60) % 3
    data = FederatedDataModule(save_npz(x_train=x, y_train=y, x_test=x, y_test=y), standardize="none", **settings)
    data.load(has_classes)
    return data


def test_drawn_clients_take_their_own_samples_and_their_weights_are_unbiased():
    data = numbered(num_clients=6, partition=Dirichlet(1), clients_per_round=2, weighting="samples", batch_size=3)
    shares, weights = np.array([len(shard) / 60 for shard in data.shards]), np.zeros((600, 6))
    for round_index, row in enumerate(weights):
        batch = data.sampler.draw(round_index)
        row[batch.clients] = batch.weights
        for client, samples in zip(batch.clients, batch.take(slice(None))[0].flatten(1).tolist(), strict=True):
            assert set(samples) <= set(data.shards[client])
    assert ((weights > 0).sum(1) == 2).all()
    assert (abs(weights.mean(0) - shares) < 4 * weights.std(0) / np.sqrt(600)).all()


@pytest.mark.parametrize("weighting", ["equal", "samples"])
def test_sample_weights_follow_the_clients_shares(weighting):
    data = numbered(num_clients=6, partition=Dirichlet(1), clients_per_round=2, weighting=weighting)
    for shard in data.shards:
        expected = 1 / 60 if weighting == "samples" else 1 / 6 / len(shard)
        np.testing.assert_allclose(data.sampler.sample_weights()[shard], expected)


def test_a_round_allocates_nothing_of_size_k():
    clients, peaks = np.arange(20_000), []
    for count in (50, 20_000):
        federation = Federation(np.full(count, 1 / count), 50)
        tensors = torch.zeros(20_000, 1), torch.zeros(20_000, dtype=torch.int64)
        sampler = RoundSampler(*tensors, list(clients.reshape(count, -1)), federation, batch_size=4, seed=0)
        sampler.draw(1)
        tracemalloc.start()
        sampler.draw(2).take(slice(None))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_only_real_numbers_take_the_rounds_dtype():
    data = numbered(has_classes=False)
    data.setup()  # keeps the real targets
    data.sampler.place(torch.device("cpu"), torch.float64)
    inputs, targets = data.sampler.draw(1).take(slice(2))
    assert (inputs.dtype, targets.dtype, targets.shape) == (torch.int64, torch.float64, (2, 32, 1))
    assert torch.equal(inputs.flatten() % 3, targets.flatten())


def test_predictions_follow_the_held_out_splits_order(tiny_npz):
    data = FederatedDataModule(tiny_npz)
    data.setup()
    inputs = torch.cat([batch.inputs for batch in data.predict_dataloader()])
    assert torch.equal(inputs, data.data.standardization(np.load(tiny_npz)["x_test"]))


def test_the_devices_copy_goes_when_a_stage_ends_or_fails():
    data = numbered()
    for end in (data.teardown, lambda: data.on_exception(RuntimeError())):
        data.sampler.place(torch.device("meta"), torch.float32)
        copy = weakref.ref(data.sampler.inputs)
        end()
        assert copy() is None
        assert data.sampler.inputs.flatten().tolist() == list(range(60))


def test_the_data_and_its_loaders_are_in_no_reference_cycle():
    class Trainer:
        global_step, lightning_module = 0, None

    gc.disable()
    try:
        data, trainer = numbered(), Trainer()
        data.trainer = trainer
        trainer.loader = data.train_dataloader()
        next(iter(trainer.loader))
        sampler = weakref.ref(data.sampler)
        del data, trainer
        assert sampler() is None
    finally:
        gc.enable()
