"""``dashboard``: a saved W&B workspace that compares runs."""

from collections.abc import Sequence

from airfl_lightning.cli.flags import Parser
from airfl_lightning.errors import InputError
from airfl_lightning.experiments.dashboard import save_dashboard


def main(arguments: Sequence[str]) -> int:
    parser = Parser("dashboard", "Add a saved view to a W&B project: the task's metric, the divergence and its parts.")
    parser.add_argument("--project", help="default: WANDB_PROJECT, else airfl")
    parser.add_argument("--entity", help="default: WANDB_ENTITY, else your account's")
    parser.add_argument("--group", help="show only this group, such as a sweep's name; default: all runs")
    parser.add_argument("--metric", default="val/accuracy", help="the task's, such as val/rmse; default: val/accuracy")
    given = parser.parse_args(arguments)
    for name, value in vars(given).items():
        if value is not None and not value.strip():
            raise InputError(f"{name} is empty: give a name, or leave the flag out")
    if not given.metric.startswith("val/"):
        raise InputError(f"metric = {given.metric} is refused: it must be a held-out column, such as val/rmse")
    print(save_dashboard(given.entity, given.project, given.group, given.metric.removeprefix("val/")))
    return 0
