"""The pieces of an offline W&B run: one folder for each start of ``fit``."""

import os
import shlex
import shutil

from airfl_lightning.adapters.wandb import uploadable_length
from airfl_lightning.runs.folder import RunFolder


def upload_command(folder: RunFolder, was_online: bool = False) -> str:
    root = shlex.quote(str(folder.wandb_path))
    return f"wandb sync --include-online {root}/run-*" if was_online else f"wandb sync {root}/offline-run-*"


def mend_pieces(folder: RunFolder) -> None:
    """Cut what a kill left unfinished back to its last whole record, and keep the original beside it.

    `wandb sync` skips a run's later pieces after half a record, and uploads nothing at all if one piece names no run.
    """
    for path in folder.wandb_path.glob("offline-run-*/*.wandb"):
        length, original = uploadable_length(path.read_bytes()), path.with_suffix(".wandb.killed")
        if length == 0:
            path.replace(original)
        elif length < path.stat().st_size:
            shutil.copyfile(path, original)
            os.truncate(path, length)
