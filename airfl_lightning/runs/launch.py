"""How the processes of a run were started: by torchrun, by srun, or by Lightning."""

import os
import subprocess
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.plugins import ClusterEnvironment
from pytorch_lightning.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from airfl_lightning.errors import InputError


class _SlurmEnvironment(SLURMEnvironment):
    """Lightning's, which would refuse ``--ntasks``. ``check_process_count`` compares the counts."""

    def __init__(self) -> None:
        self.auto_requeue = False  # Lightning's requeueing saves inside the signal handler, in the middle of a round

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


def cluster_environment() -> ClusterEnvironment:
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if SLURMEnvironment.detect():
        return _SlurmEnvironment()
    return LightningEnvironment()


def check_process_count(trainer: pl.Trainer, plugins: list[Any]) -> None:
    """A launcher that starts another number of processes than the Trainer expects would hang."""
    environment = next(plugin for plugin in plugins if isinstance(plugin, ClusterEnvironment))
    wanted = trainer.num_devices * trainer.num_nodes
    settings = f"trainer.devices = {trainer.num_devices} and trainer.num_nodes = {trainer.num_nodes} need {wanted}"
    if isinstance(environment, LightningEnvironment):
        if trainer.num_nodes > 1 and "MASTER_ADDR" not in os.environ:
            raise InputError(f"{settings} processes on several machines: start them with srun or torchrun")
        return
    is_slurm = isinstance(environment, SLURMEnvironment)
    if environment.world_size() != wanted:
        launched = (
            f"SLURM has {environment.world_size()} tasks"
            if is_slurm
            else f"the launcher started {environment.world_size()} processes"
        )
        raise InputError(f"{settings} processes, but {launched}. Make the two numbers agree.")
    if is_slurm and (nodes := int(os.environ.get("SLURM_NNODES", trainer.num_nodes))) != trainer.num_nodes:
        raise InputError(f"trainer.num_nodes = {trainer.num_nodes} is refused: SLURM has {nodes} nodes")
    if is_slurm and wanted > 1 and "SLURM_STEP_ID" not in os.environ:
        raise InputError(f"{settings} processes, but the batch script started 1: put srun before the command")


def slurm_job_id() -> str | None:
    """As squeue and scontrol name this job, such as 17 or 17_3. None outside a job."""
    if "SLURM_ARRAY_TASK_ID" in os.environ:  # the last task's own id is that of the whole array
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


def requeue_slurm_job() -> bool:
    """Ask SLURM to start this job again. False outside a job, or if SLURM declines."""
    job = slurm_job_id()
    try:
        return job is not None and subprocess.run(["scontrol", "requeue", job], timeout=60, check=False).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False
