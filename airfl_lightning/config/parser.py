"""One LightningCLI for ``fit``, ``validate`` and ``test``."""

import functools
import logging
import warnings
from collections.abc import Sequence
from typing import Any

import pytorch_lightning as pl
import yaml
from jsonargparse import ArgumentError, Namespace, set_parsing_settings
from omegaconf.errors import OmegaConfBaseException
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from airfl_lightning import wireless
from airfl_lightning.base.checks import SEED
from airfl_lightning.config.messages import explain
from airfl_lightning.config.options import CheckpointOptions, WandbOptions
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.errors import InputError, first_line
from airfl_lightning.module import AirFLModule

TRAINER_DEFAULTS = {
    "max_steps": 2000,
    "log_every_n_steps": 1,
    "val_check_interval": 100,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "devices": 1,
    "precision": "32-true",
    "enable_model_summary": False,
}
# Given as flags. As the parser's defaults they would hand their arguments on to another class: the CNN
# would get the MLP's hidden_sizes, and a user's scheme the threshold "optimal".
_DEFAULT_CLASSES = {
    "model.network": "airfl_lightning.networks.MLP",
    "model.scheme": "airfl_lightning.wireless.TruncatedInversion",
    "data.partition": "airfl_lightning.data.Shards",
}
if "Rayleigh" in wireless.__all__:
    _DEFAULT_CLASSES["model.channel.fading"] = "airfl_lightning.wireless.Rayleigh"
_GROUPS = ("trainer", "model", "model.channel", "model.power", "data", "wandb", "checkpoint")


class RunCLI(LightningCLI):
    """LightningCLI in separate steps: a run folder has a say between parsing and instantiating.

    The constructor builds only the parser, so that one serves all the trials of a sweep.
    """

    def __init__(self, command: str) -> None:
        self._command = command
        super().__init__(
            AirFLModule,
            FederatedDataModule,
            save_config_callback=None,
            trainer_defaults=TRAINER_DEFAULTS,
            parser_kwargs={
                "prog": f"airfl {command}",
                "description": "Over-the-air federated learning. One step is one round.",
                "parser_mode": "omegaconf+",
                "exit_on_error": False,
                "allow_abbrev": False,
            },
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_default_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--seed_everything", type=int, default=0, help="Decides every random draw.")
        parser.add_argument(
            "--run_dir",
            type=str | None,
            help="The run folder; by default a new one under runs/. The same folder again resumes.",
        )
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to start from or to evaluate.")

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(WandbOptions, "wandb")
        parser.add_class_arguments(CheckpointOptions, "checkpoint")
        parser.link_arguments("seed_everything", "model.seed")
        parser.link_arguments("seed_everything", "data.seed")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """``parse`` does."""
        self.config = Namespace()

    def _set_seed(self) -> None:
        """``instantiate`` does."""

    def instantiate_classes(self) -> None:
        """``instantiate`` does."""

    def parse(self, arguments: Sequence[str]) -> dict[str, Any]:
        """The resolved configuration as plain data, from flags that ``normalize_arguments`` has seen."""
        try:
            defaults = [f"--{key}={path}" for key, path in _DEFAULT_CLASSES.items()]
            self.config = self.parser.parse_args([*defaults, *arguments])
            for key in (*_GROUPS, *_DEFAULT_CLASSES):
                if not isinstance(self.config[key], Namespace):
                    wanted = "hold keys and values" if key in _GROUPS else "name a class"
                    raise InputError(f"{key} = {self.config[key]} is refused: it must {wanted}")
            return yaml.safe_load(self.parser.dump(self.config, skip_unset=False, skip_validation=True))
        except (ArgumentError, OmegaConfBaseException) as error:
            raise explain(error, self.parser) from error

    def instantiate(self) -> dict[str, Any]:
        """The objects of the last ``parse``, by section. ``trainer`` holds the Trainer's arguments."""
        # A user's network initialises itself from the global generator.
        pl.seed_everything(SEED.check_whole("seed_everything", self.config.seed_everything), verbose=False)
        try:
            objects = self.parser.instantiate(self.config)
        except InputError:
            raise
        except (ArgumentError, ValueError, TypeError) as error:
            cause: BaseException = error
            while cause.__cause__ and not isinstance(cause, InputError):
                cause = cause.__cause__
            if isinstance(cause, InputError):
                raise cause from None
            raise InputError(f"A class in the configuration refused its arguments: {first_line(cause)}") from error
        return {
            **{key: objects[key] for key in ("model", "data", "wandb", "checkpoint")},
            "trainer": dict(vars(objects.trainer)),
        }


@functools.cache
def run_cli(command: str) -> RunCLI:
    set_parsing_settings(config_read_mode_fsspec_enabled=False)  # a config is a local file, never a URL
    return RunCLI(command)


def silence_frameworks() -> None:
    """Hide Lightning's banners and its advice about loaders and epochs, none of which applies here."""
    for name in ("pytorch_lightning", "lightning_fabric", "lightning"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (
        ".*is not used. HINT: If your intention",
        ".*It is recommended to use `self.log.*sync_dist",
        ".*The ``compute`` method of metric",
        "(?s).*JsonargparseDeprecationWarning per type",
        "(?s).*Changing class_path from",
        ".*GPU available but not used",
        ".*module\\(s\\) in eval mode",
        ".*LeafSpec.*is deprecated",
        ".*There is a performance drop because we have not yet implemented the batching rule",
    ):
        warnings.filterwarnings("ignore", message)
