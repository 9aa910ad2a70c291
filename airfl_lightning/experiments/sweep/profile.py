"""A cluster profile: what each trial of a sweep asks of SLURM."""

import re
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from airfl_lightning.base.checks import Range
from airfl_lightning.config.files import read_yaml
from airfl_lightning.errors import InputError
from airfl_lightning.experiments.sweep.parameters import refuse_unknown_keys

# The time that a trial has to save. SLURM may send the warning up to a minute earlier.
WARNING_S = 90

_SET_BY_KEY = {
    "partition": "partition",
    "account": "account",
    "time": "time_min",
    "cpus-per-task": "cpus",
    "gpus-per-node": "gpus",
    "mem": "memory_gb",
    "array": "array_limit",
}
_SET_BY_SWEEP = (
    *("job-name", "output", "error", "open-mode", "signal", "requeue", "no-requeue", "chdir", "wrap", "wait"),
    *("nodes", "ntasks", "ntasks-per-node", "clusters"),
)


@dataclass(frozen=True)
class Profile:
    """None leaves a choice to the cluster.

    Attributes:
        time_min: The limit of one start. A trial that needs longer is requeued.
        array_limit: The most trials that run at once.
        setup: Shell lines that run before each trial.
        sbatch: Any other long options of sbatch, without their dashes; true for a switch.
    """

    partition: str | None = None
    account: str | None = None
    time_min: int = 60
    cpus: int = 1
    gpus: int = 0
    memory_gb: float | None = None
    array_limit: int = 64
    setup: list[str] = field(default_factory=list)
    sbatch: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        minutes = Range(5, 525_600, "in minutes; a trial is stopped up to 2.5 before the end")
        minutes.check_whole("time_min", self.time_min)
        Range(1, 1024).check_whole("cpus", self.cpus)
        Range(0, 1, "a trial is one process").check_whole("gpus", self.gpus)
        Range(1, 100_000).check_whole("array_limit", self.array_limit)
        if self.memory_gb is not None:
            Range(0.1, 100_000).check("memory_gb", self.memory_gb)
        for key in ("partition", "account"):
            if getattr(self, key) is not None:
                _check_line(key, getattr(self, key))
        if not isinstance(self.setup, list) or not all(isinstance(line, str) for line in self.setup):
            raise InputError(f"setup = {self.setup!r} is refused: it must be a list of shell lines, each as text")
        if not isinstance(self.sbatch, dict):
            raise InputError(f"sbatch = {self.sbatch!r} is refused: it must hold lines such as 'qos: normal'")
        for option, value in self.sbatch.items():
            _check_option(str(option), value)

    def submitit_parameters(self) -> dict[str, Any]:
        names_its_gpu = any(_asks_for_gpus(option, value) for option, value in self.sbatch.items())
        return {
            "partition": self.partition,
            "account": self.account,
            "time": self.time_min,
            "ntasks_per_node": 1,
            "cpus_per_task": self.cpus,
            "gpus_per_node": None if names_its_gpu else self.gpus or None,  # SLURM does not take both
            "mem": None if self.memory_gb is None else f"{round(self.memory_gb * 1024)}M",
            "array_parallelism": self.array_limit,
            "signal_delay_s": WARNING_S,
            "stderr_to_stdout": True,
            "wckey": None,  # submitit's own is refused by clusters that track these keys
            # After a failed line, a trial would run in another environment than the one asked for.
            "setup": ["set -e", f"export OMP_NUM_THREADS={self.cpus}", *self.setup],
            "srun_args": [f"--cpus-per-task={self.cpus}"],  # some releases of srun do not inherit it
            "additional_parameters": {"requeue": True, **self.sbatch},
        }


def _asks_for_gpus(option: str, value: object) -> bool:
    if option in ("gres", "tres-per-task"):
        return bool(re.search(r"(^|[,/:])gpu\b", str(value)))
    return option in ("gpus", "gpus-per-task", "gpus-per-socket")


def _check_line(key: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, str | int | float) or not str(value).isprintable():
        raise InputError(f"{key} = {value!r} is refused: it must be one line of text")


def _check_option(option: str, value: object) -> None:
    if not re.fullmatch(r"[a-z][a-z-]+", option):
        raise InputError(f"sbatch.{option} is refused: it must be a long option without its dashes, such as mail-type")
    if option in _SET_BY_KEY:
        raise InputError(f"sbatch.{option} is refused: set the profile's {_SET_BY_KEY[option]}")
    if option in _SET_BY_SWEEP:
        raise InputError(f"sbatch.{option} is refused: the sweep decides it")
    if value is not True:
        _check_line(f"sbatch.{option}", value)


def read_profile(path: str | Path) -> Profile:
    if not (content := read_yaml(path)):
        raise InputError(f"The profile {path} is empty. Without a profile, the defaults apply.")
    refuse_unknown_keys(content, [entry.name for entry in fields(Profile)], f"the profile {path}")
    try:
        return Profile(**{key: value for key, value in content.items() if value is not None})
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
