"""Weights & Biases: one run per folder, never a prompt, and never a reason to stop training."""

import hashlib
import json
import shlex
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.loggers.logger import DummyExperiment
from pytorch_lightning.utilities import rank_zero_only

from airfl_lightning.base.environment import changed_environment
from airfl_lightning.callbacks.divergence import NAMES
from airfl_lightning.config.keys import flatten, setting_of, without_later_defaults
from airfl_lightning.config.options import WandbOptions
from airfl_lightning.errors import first_line
from airfl_lightning.runs.csv_logger import with_round
from airfl_lightning.runs.folder import RunFolder
from airfl_lightning.runs.metrics import read_metrics
from airfl_lightning.runs.wandb_place import choose_mode, choose_project

CHART = "divergence_chart"
_CHART_POINTS = 200
_FINALS = {"final/accuracy": "val/accuracy", "final/divergence": "divergence/measured"}
_ONLINE_TIMEOUT_S = 30.0


def wandb_config(config: Mapping[str, Any], threshold: float | None) -> dict[str, Any]:
    """Short keys to group and filter by, and every flag under ``flags``."""
    flags = flatten(config)
    rule = flags.get("model.scheme.threshold")
    return {
        "scheme": flags["model.scheme"],
        "rho": flags["model.channel.rho"],
        "noise_dbm": flags["model.channel.noise_dbm"],
        "threshold": threshold,
        "threshold_rule": rule if isinstance(rule, str | None) else "fixed",
        "num_clients": flags["data.num_clients"],
        "seed": flags["seed_everything"],
        "dataset": flags["data.dataset"],
        "setting": _setting_name(flags),
        # Not at the top: an agent locks the dotted keys that it sweeps, and W&B nests keys at their dots.
        "flags": {key.replace(".", "/"): value for key, value in flags.items()},
    }


def _setting_name(flags: Mapping[str, Any]) -> str:
    """Equal for runs that differ only in their seed, and for no others: the key to average over."""
    deciding = without_later_defaults(setting_of(flags))
    digest = hashlib.sha256(json.dumps(deciding, sort_keys=True, default=str).encode()).hexdigest()[:8]
    scheme = [str(flags[key]) for key in ("model.scheme", "model.scheme.threshold") if key in flags]
    return " ".join([*scheme, f"rho={flags['model.channel.rho']:g}", f"K={flags['data.num_clients']}", digest])


def _restart_helper() -> None:
    """After a failure W&B's helper process may be dead, or keep the run's id reserved. The next run starts anew."""
    with suppress(Exception, SystemExit):
        import wandb

        wandb.teardown(exit_code=1)


class RoundWandbLogger(WandbLogger):
    """``round`` is a metric and the x axis, because W&B drops a ``step`` that is replayed after a resume."""

    def __init__(self, folder: RunFolder, options: WandbOptions, run_id: str, config: dict[str, Any]) -> None:
        self._arguments: dict[str, Any] = {
            "name": options.name or folder.path.absolute().name,
            "dir": str(folder.path),
            "id": run_id,
            "project": choose_project(options.project),
            "entity": options.entity,
            "group": options.group,
            "tags": options.tags or None,
            "config": config,
        }
        super().__init__(save_dir=folder.path, **self._arguments)
        self._folder = folder
        self._options = options
        self._config = config
        self._run: Any = None
        self._mode = "offline"
        self._is_logging = False

    @property
    def experiment(self) -> Any:
        return self._run if self._is_logging else DummyExperiment()

    @contextmanager
    def _never_failing(self, consequence: str = "The run goes on without it") -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._is_logging = False
            print(f"W&B failed ({first_line(error)}). {consequence}; metrics.csv is complete.", file=sys.stderr)

    def start(self) -> None:
        with self._never_failing("The run logs offline"):
            self._mode = choose_mode(self._options)
            if self._mode == "online":
                self._open()
        if self._mode == "disabled" or self._is_logging:
            return
        if self._mode == "online":
            self._mode = "offline"
            _restart_helper()
        with self._never_failing():
            self._open()
        if not self._is_logging:
            _restart_helper()

    def _open(self) -> None:
        import wandb

        offline = self._mode == "offline"
        settings = wandb.Settings(
            silent=True,
            console="off",
            init_timeout=_ONLINE_TIMEOUT_S,
            finish_timeout=10 * _ONLINE_TIMEOUT_S,
            # Probing the machine and listing its packages take longer than a short trial.
            x_disable_stats=offline,
            x_disable_meta=offline,
            x_save_requirements=False,
        )
        # Offline too: without it, `wandb sync` uploads each piece of a resumed run over the one before.
        arguments = self._arguments | {"resume": "allow", "reinit": "finish_previous", "mode": self._mode}
        self._run = wandb.init(**arguments, settings=settings)
        self._run.define_metric("round")
        self._run.define_metric("*", step_metric="round")
        self._run.summary["status"] = "running"
        self._is_logging = True

    @rank_zero_only
    def log_hyperparams(self, params: Any) -> None:
        """The run got its configuration when it started."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if self._is_logging:
            with self._never_failing():
                super().log_metrics(with_round(metrics, step))

    def finish(self, status: str) -> str | None:
        """Close the run. Returns where to see it, or how to upload it."""
        if self._run is None:
            return None
        run, whereabouts = self._run, None
        if self._is_logging:
            with self._never_failing("Its chart and its final values are missing"):
                self._log_results(status)
        self._run, self._is_logging = None, False
        with self._never_failing("Its last rounds may be missing"):
            pieces = shlex.quote(str(self._folder.path / "wandb")) + "/offline-run-*"
            place = run.url if self._mode == "online" else f"offline; upload it with: wandb sync {pieces}"
            run.summary["status"] = status
            run.finish(exit_code=int(status != "finished"))
            whereabouts = place
        if whereabouts is None:
            _restart_helper()
        return whereabouts

    def _log_results(self, status: str) -> None:
        """W&B's own summary is the last value logged, also of a run that broke off. These are of whole runs only."""
        summary = self._folder.read_summary() or {}
        is_whole = status == "finished" and summary.get("rounds") == self._config["flags"]["trainer/max_steps"]
        self._run.summary.update({name: summary[source] if is_whole else None for name, source in _FINALS.items()})
        if status in ("finished", "diverged"):
            self._log_chart()

    def _log_chart(self) -> None:
        """The running mean of the measured divergence, over those of its expectation and its bounds."""
        import wandb

        totals: dict[str, float] = {}
        curves: dict[str, list[float]] = {}
        rounds: list[float] = []
        for row in read_metrics(self._folder.metrics_path):
            if "divergence/measured" in row:
                rounds.append(row["round"])
                for name in (name for name in NAMES if f"divergence/{name}" in row):
                    totals[name] = totals.get(name, 0.0) + row[f"divergence/{name}"]
                    curves.setdefault(name, []).append(totals[name] / len(rounds))
        if rounds:
            thinned = slice((len(rounds) - 1) % (stride := -(-len(rounds) // _CHART_POINTS)), None, stride)
            chart = wandb.plot.line_series(
                xs=rounds[thinned],
                ys=[curve[thinned] for curve in curves.values()],
                keys=list(curves),
                title="Weight divergence and its bounds (running means)",
                xname="round",
            )
            # The chart's table is staged there until it is uploaded; by default that is the home folder.
            with changed_environment({"WANDB_DATA_DIR": str(self._folder.path.absolute() / "wandb")}):
                self._run.log({CHART: chart})
