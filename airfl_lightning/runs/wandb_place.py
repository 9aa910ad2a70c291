"""Where a run goes in W&B. Nothing here imports torch."""

import os

from airfl_lightning.adapters.wandb import has_credentials
from airfl_lightning.config.options import WandbOptions


def choose_project(given: str | None) -> str:
    return given or os.environ.get("WANDB_PROJECT") or "airfl"


def choose_mode(options: WandbOptions) -> str:
    """online, offline or disabled. Without credentials, online would wait at a login prompt."""
    mode = os.environ.get("WANDB_MODE", "online").lower() if options.mode == "auto" else options.mode
    if mode == "disabled":
        return mode
    return "online" if mode not in ("offline", "dryrun") and _can_go_online(options) else "offline"


def _can_go_online(options: WandbOptions) -> bool:
    import wandb

    settings = wandb.setup().settings
    if options.mode == "auto" and settings.mode in ("offline", "dryrun"):  # after `wandb offline`
        return False
    return has_credentials(settings.base_url)
