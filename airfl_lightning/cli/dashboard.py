"""``dashboard``: a saved W&B workspace that compares runs."""

from collections.abc import Sequence

from airfl_lightning.cli.flags import Parser
from airfl_lightning.errors import InputError
from airfl_lightning.experiments.dashboard import save_dashboard


def main(arguments: Sequence[str]) -> int:
    parser = Parser("dashboard", "Add a saved view to a W&B project: accuracy, divergence and its bounds.")
    parser.add_argument("--project", help="default: WANDB_PROJECT, else airfl")
    parser.add_argument("--entity", help="default: WANDB_ENTITY, else your account's")
    parser.add_argument("--group", help="show only this group, such as a sweep's name; default: all runs")
    given = parser.parse_args(arguments)
    for name, value in vars(given).items():
        if value is not None and not value.strip():
            raise InputError(f"{name} is empty: give a name, or leave the flag out")
    print(save_dashboard(given.entity, given.project, given.group))
    return 0
