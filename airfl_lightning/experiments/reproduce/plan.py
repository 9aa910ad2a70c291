"""The trials of one form, and the results that they add up to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from airfl_lightning.experiments.reproduce import untrained
from airfl_lightning.experiments.reproduce.design import NUM_CLIENTS, Form, Setting
from airfl_lightning.experiments.reproduce.results import Results, convergence_table, read_trial
from airfl_lightning.experiments.reproduce.smoothness import softmax_smoothness
from airfl_lightning.experiments.reproduce.trials import CONVERGENCE_DATASET, expand_trials
from airfl_lightning.experiments.results.groups import Group
from airfl_lightning.experiments.sweep import Trial

RUNS_FOLDER = "runs"


@dataclass(frozen=True)
class Plan:
    form: Form
    smoothness: float
    by_setting: Mapping[Setting, Sequence[Trial]]

    @property
    def trials(self) -> list[Trial]:
        return [trial for trials in self.by_setting.values() for trial in trials]

    def collect(self, runs_dir: Path) -> Results:
        """Read every trial, and run the experiments that train nothing. A trial that has not ended is refused."""
        groups = {
            setting: Group(0, [read_trial(runs_dir / trial.folder_name) for trial in trials])
            for setting, trials in self.by_setting.items()
        }
        return Results(
            form=self.form,
            smoothness=self.smoothness,
            groups=groups,
            xi=untrained.simulate_xi(self.form.xi_batches, self.form.xi_batch_size),
            best_thresholds=untrained.best_thresholds(),
            objectives=untrained.objectives(),
            convergence=convergence_table(groups),
        )


def make_plan(form: Form, data_root: str | None = None) -> Plan:
    # Only now, so that a bad flag is refused before the seconds that Lightning takes to import.
    from airfl_lightning.data import FederatedDataModule
    from airfl_lightning.data.datasets import load_dataset

    load_dataset(form.dataset, data_root)  # missing data is refused before hundreds of trials are resolved
    # The shards have equal sizes, so the samples' weights, and with them L, are the same for every seed.
    data = FederatedDataModule(CONVERGENCE_DATASET, num_clients=NUM_CLIENTS, seed=0)
    data.setup()
    smoothness = softmax_smoothness(data.data.x_train.numpy(), data.sampler.sample_weights())
    return Plan(form, smoothness, expand_trials(form, smoothness, data_root))
