"""Many runs from one file in W&B's sweep format, on this machine or on SLURM. Importing this needs no torch."""

from airfl_lightning.experiments.sweep.local import SweepInterrupted, run_local
from airfl_lightning.experiments.sweep.profile import Profile, read_profile
from airfl_lightning.experiments.sweep.slurm import submit
from airfl_lightning.experiments.sweep.states import ENDED, STATES, trial_states
from airfl_lightning.experiments.sweep.trials import Trial, expand

__all__ = [
    "ENDED",
    "STATES",
    "Profile",
    "SweepInterrupted",
    "Trial",
    "expand",
    "read_profile",
    "run_local",
    "submit",
    "trial_states",
]
