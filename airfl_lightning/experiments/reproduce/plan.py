"""The trials of the paper's part, and the results that they add up to."""

from collections.abc import Iterator
from pathlib import Path

from airfl_lightning.experiments.reproduce import untrained
from airfl_lightning.experiments.reproduce.design import NUM_CLIENTS, Form
from airfl_lightning.experiments.reproduce.results import Results, convergence_table, read_trial
from airfl_lightning.experiments.reproduce.smoothness import softmax_smoothness
from airfl_lightning.experiments.reproduce.trials import CONVERGENCE_DATASET, fit_flags, seeded_trials
from airfl_lightning.experiments.results.groups import Group
from airfl_lightning.experiments.sweep import Trial


class Plan:
    def __init__(self, form: Form, runs_dir: Path, data_root: str | None = None) -> None:
        from airfl_lightning.data import FederatedDataModule  # Lightning takes seconds to import

        # The shards have equal sizes, so the samples' weights, and with them L, are the same for every seed.
        data = FederatedDataModule(CONVERGENCE_DATASET, num_clients=NUM_CLIENTS, seed=0)
        data.setup()
        self.form, self.runs_dir = form, runs_dir
        self._smoothness = softmax_smoothness(data.data.x_train.numpy(), data.sampler.sample_weights())
        self._trials = {
            setting: seeded_trials(fit_flags(form, setting, self._smoothness), range(seeds), data_root)
            for setting, seeds in form.seed_counts().items()
        }

    def stages(self) -> Iterator[list[Trial]]:
        """There is one, since no trial depends on another's result."""
        yield [trial for trials in self._trials.values() for trial in trials]

    def collect(self) -> Results:
        """Read every trial, and run the experiments that train nothing. A trial that has not ended is refused."""
        groups = {
            setting: Group(0, [read_trial(self.runs_dir / trial.folder_name) for trial in trials])
            for setting, trials in self._trials.items()
        }
        return Results(
            form=self.form,
            smoothness=self._smoothness,
            groups=groups,
            xi=untrained.simulate_xi(self.form.xi_batches, self.form.xi_batch_size),
            best_thresholds=untrained.best_thresholds(),
            objectives=untrained.objectives(),
            convergence=convergence_table(groups),
        )
