import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from data_files import save_npz
from scipy import stats
from support import assert_same_run, checkpoint, fit, make_trainer, summary, weights

from airfl_lightning import InputError
from airfl_lightning.data import Augmentation, CropAndFlip, FederatedDataModule
from airfl_lightning.errors import ResultWarning
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP


class Applied(Augmentation):
    def __init__(self, function):
        self.function = function

    def __call__(self, inputs):
        return self.function(inputs)


def sampler(augmentation, **settings):
    data = FederatedDataModule(save_npz(), num_clients=4, batch_size=16, augmentation=augmentation, **settings)
    data.setup()
    return data.sampler


@pytest.mark.parametrize("flip", [False, True])
def test_crops_and_flips_are_uniform_over_those_of_the_padded_image(flip):
    image = np.arange(2 * 4 * 5).reshape(2, 4, 5)
    padded = np.pad(image, ((0, 0), (1, 1), (1, 1)), mode="edge")
    choices = itertools.product(range(3), range(3), [1, -1] if flip else [1])
    expected = {padded[:, top : top + 4, left : left + 5][..., ::way].tobytes() for top, left, way in choices}
    torch.manual_seed(0)
    counts = Counter(crop.tobytes() for crop in CropAndFlip(1, flip)(torch.tensor(image).repeat(2000, 1, 1, 1)).numpy())
    assert set(counts) == expected
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_draws_follow_the_seed_the_round_the_step_and_the_clients_id():
    noise, draws = Applied(torch.rand_like), {}
    for seed, drawn in itertools.product((0, 1), (4, 2)):
        source = sampler(noise, seed=seed, clients_per_round=drawn)
        for round_index, step in itertools.product((1, 2, 3), (0, 1)):
            batch = source.draw(round_index, steps=2)
            for client, inputs in zip(batch.clients, batch.take(slice(None), step)[0], strict=True):
                assert draws.setdefault((seed, round_index, step, client), inputs.sum().item()) == inputs.sum().item()
    assert len(set(draws.values())) == len(draws) == 2 * 3 * 2 * 4


def test_a_torchvision_transform_draws_for_each_sample():
    from torchvision.transforms.v2 import RandomHorizontalFlip

    plain, flipped = (sampler(each).draw(1).take(slice(1))[0][0] for each in (None, RandomHorizontalFlip()))
    is_same, is_mirrored = ((flipped == images).flatten(1).all(1) for images in (plain, plain.flip(-1)))
    assert (is_same ^ is_mirrored).all()
    assert 0 < is_same.sum() < 16


@pytest.mark.parametrize(
    ("augmentation", "message"),
    [
        (CropAndFlip(5), r"sides exceed data.augmentation.padding = 5, and the inputs are \[1, 5, 6\]"),
        (Applied(lambda inputs: inputs[0]), r"returns torch.float32 \[1, 5, 6\] for torch.float32 \[16, 1, 5, 6\]"),
        (Applied(lambda inputs, draws=np.random.default_rng(0): inputs + draws.random()), "two results for one seed"),  # noqa: B008
        (Applied(lambda inputs: None), "returns NoneType"),
        (Applied(lambda inputs: {}["width"]), r"KeyError: 'width' \(test_augmentation.py, line \d+\)"),
    ],
)
def test_a_wrong_augmentation_is_refused_before_training(augmentation, message):
    with pytest.raises(InputError, match=message):
        sampler(augmentation)


@pytest.mark.slow
def test_augmented_runs_of_sampled_clients_resume_exactly_and_agree_across_engines(tiny):
    plain = [*tiny, "--data.clients_per_round=3", "--data.weighting=samples", "--trainer.precision=64-true"]
    flags = [*plain, "--data.augmentation=CropAndFlip", "--data.augmentation.padding=1"]
    whole = fit("whole", *flags)
    fit("resumed", *flags, "--trainer.max_steps=10")
    assert_same_run(fit("resumed", *flags), whole)
    torch.testing.assert_close(
        weights(fit("loop", *flags, "--model.gradients=loop")), weights(whole), rtol=0, atol=1e-9
    )
    assert not torch.allclose(weights(fit("plain", *plain)), weights(whole), atol=1e-3)


@pytest.mark.parametrize("standardize", ["channel", "feature", "none"])
@pytest.mark.slow
def test_torchvisions_colour_transforms_see_intensities(standardize):
    from torchvision.transforms import Compose, v2

    pixels = np.random.default_rng(0).integers(20, 200, size=(8, 5, 6, 3), dtype=np.uint8).astype(float)

    def batch(augmentation, images=pixels):
        data = FederatedDataModule(save_npz(x_train=images, x_test=images), None, 2, standardize=standardize)
        data.augmentation = augmentation
        data.setup()
        statistics = data.data.standardization
        return data.sampler.draw(1).take(slice(1))[0][0].numpy() * statistics.deviation + statistics.mean

    plain = batch(None)
    np.testing.assert_allclose(batch(v2.ColorJitter(brightness=(0.5, 0.5))), plain / 2, atol=1e-3)
    np.testing.assert_allclose(batch(Compose([v2.RandomApply([v2.RandomInvert(1)], 1)])), 255 - plain, atol=1e-3)


@pytest.mark.parametrize("chance", [1, 0.5])
def test_an_own_augmentation_that_clamps_gets_a_warning(chance):
    with pytest.warns(ResultWarning, match=r"seems to clamp its inputs to \[0, 1\]"):
        sampler(Applied(lambda inputs: inputs.clamp(0, 1) if torch.rand(()) < chance else inputs))


def test_only_the_rounds_call_the_users_own_object():
    class Counting(Augmentation):
        calls = 0

        def __call__(self, inputs):
            self.calls += 1
            return inputs

    data = FederatedDataModule(save_npz(), num_clients=2, augmentation=Counting())
    make_trainer(max_steps=3).fit(AirFLModule(MLP([])), data)
    assert data.augmentation.calls == 3 * 2


@pytest.mark.slow
@pytest.mark.parametrize(("name", "warned"), [("ColorJitter", 1), ("RandomHorizontalFlip", 0)])
def test_resuming_an_earlier_releases_run_on_clamped_images_warns(tiny, name, warned):
    run = fit("run", *tiny, f"--data.augmentation=torchvision.transforms.{name}", "--trainer.max_steps=2")
    torch.save({key: x for key, x in checkpoint(run).items() if key != "data"}, run / "checkpoints/last.ckpt")
    kept = summary(fit(run, "--trainer.max_steps=3"))["warnings"]
    assert ["trained on clamped images" in text for text in kept] == [True] * warned


@pytest.mark.parametrize("largest", [255, 1.0])
def test_inputs_that_torchvision_takes_as_they_are_reach_it_unchanged(largest):
    from torchvision.transforms import ColorJitter

    images = np.resize([0, largest], (8, 5, 6, 3))
    halve = ColorJitter(brightness=(0.5, 0.5))
    data = FederatedDataModule(save_npz(x_train=images, x_test=images), None, 2, standardize="none", augmentation=halve)
    data.setup()
    assert data.sampler.draw(1).take(slice(1))[0].unique().tolist() == [0, 127 if largest == 255 else 0.5]
    assert data.sampler.augmentation is halve  # or else an earlier release's run is said to have been clamped
