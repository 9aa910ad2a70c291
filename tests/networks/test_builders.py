"""The arguments that a builder takes as ``**kwargs``."""

import pytest
from support import assert_same_run, fit, refusal

from airfl_lightning.config.arguments import normalize_arguments
from airfl_lightning.config.parser import run_cli
from airfl_lightning.module import AirFLModule

BUILDER = ["--model.network=timm.create_model", "--model.network.model_name=test_vit"]
SIZES = {"in_chans": 1, "img_size": 6, "patch_size": 3, "depth": 1}
FLAGS = [*BUILDER, *(f"--model.network.{name}={value}" for name, value in SIZES.items())]
WHOLE = "{class_path: timm.create_model, init_args: {model_name: test_vit, depth: 1, global_pool: avg}}"


@pytest.mark.parametrize(
    "flags",
    [
        [*BUILDER, "--model.network.depth=2", "--model.network.global_pool=avg", "--model.network.init_args.depth=1"],
        [*BUILDER, "--model.network.dict_kwargs.depth=1", "--config={model.network.global_pool: avg}"],
        [f"--model.network={WHOLE}"],
        [f"--config={{model: {{network: {WHOLE}}}}}"],
    ],
)
@pytest.mark.slow
def test_keywords_are_given_like_any_other_argument(flags):
    network = run_cli("fit").parse(normalize_arguments(flags))["model"]["network"]
    assert network["dict_kwargs"] == {"depth": 1, "global_pool": "avg"}


@pytest.mark.slow
def test_a_run_with_keywords_resumes_loads_and_keeps_them(tiny, capsys):
    flags = [*tiny, *FLAGS, "--model.network.num_classes=3", "--trainer.val_check_interval=2"]
    fit("staged", *flags, "--trainer.max_steps=2")
    assert "drop_rate" in refusal(capsys, *flags, "--model.network.drop_rate=0.1", "--run_dir=staged")
    assert_same_run(fit("staged", "--trainer.max_steps=4"), fit("whole", *flags, "--trainer.max_steps=4"))
    assert AirFLModule.load_from_checkpoint("staged/checkpoints/last.ckpt").network.head.out_features == 3
    assert "num_clases" in refusal(capsys, *tiny, *FLAGS, "--model.network.num_clases=3")
