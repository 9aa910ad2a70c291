"""From the design's settings to the trials of a sweep."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from airfl_lightning.experiments.reproduce.design import LEARNING_RATE, Form, Setting, even_distances_m
from airfl_lightning.experiments.sweep import Trial, expand

# Each measurement of ∇F passes over the training split, so both forms use the small one.
CONVERGENCE_DATASET = "mnist5k"
ACCURACY_LOG_EVERY_N_ROUNDS = 10

_SCHEME_CLASSES = {"ideal": "Ideal", "full_power": "FullPower", "regularized": "RegularizedInversion"}


def _study_flags(form: Form, setting: Setting, smoothness: float) -> dict[str, Any]:
    if setting.study == "convergence":
        monitor = {
            "class_path": "airfl_lightning.callbacks.ConvergenceMonitor",
            "init_args": {"smoothness": smoothness, "every_n_rounds": 1},
        }
        return {
            "data.dataset": CONVERGENCE_DATASET,
            "model.network.hidden_sizes": [],
            "trainer.max_steps": form.convergence_rounds[-1],
            "trainer.callbacks": [monitor],
        }
    shared = {"data.dataset": form.dataset, "model.network.hidden_sizes": list(form.hidden_sizes)}
    if setting.study == "accuracy":
        return shared | {
            "trainer.max_steps": form.accuracy_rounds,
            "trainer.log_every_n_steps": ACCURACY_LOG_EVERY_N_ROUNDS,
        }
    # With drawn distances the farthest client would move out as K grows, and bend the slope.
    return shared | {
        "trainer.max_steps": form.divergence_rounds,
        "model.channel.distances_m": even_distances_m(setting.num_clients),
    }


def fit_flags(form: Form, setting: Setting, smoothness: float) -> dict[str, Any]:
    """The flags of ``fit`` for one setting. ``smoothness`` is the L of the convergence study."""
    flags = _study_flags(form, setting, smoothness)
    if setting.scheme in _SCHEME_CLASSES:
        flags["model.scheme"] = _SCHEME_CLASSES[str(setting.scheme)]
    else:
        flags["model.scheme.threshold"] = setting.scheme
    return flags | {
        "model.channel.rho": setting.rho,
        "model.channel.noise_dbm": setting.noise_dbm,
        "model.learning_rate": LEARNING_RATE,
        "data.num_clients": setting.num_clients,
        "data.partition": setting.partition,
        "trainer.val_check_interval": flags["trainer.max_steps"],
        "wandb.mode": "disabled",
    }


def seeded_trials(flags: Mapping[str, Any], seeds: range, data_root: str | None) -> list[Trial]:
    parameters = {key: {"value": value} for key, value in flags.items()} | {"seed_everything": {"values": list(seeds)}}
    overrides = [] if data_root is None else [f"--data.root={data_root}"]
    return expand({"method": "grid", "parameters": parameters}, Path(), overrides)
