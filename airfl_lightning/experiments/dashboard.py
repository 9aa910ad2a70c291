"""A saved W&B workspace that compares runs. Building one sends nothing; saving it does."""

import re
from typing import TYPE_CHECKING, Any

from airfl_lightning.adapters.wandb import has_credentials
from airfl_lightning.errors import InputError, StorageError, first_line
from airfl_lightning.runs.wandb_place import choose_project

if TYPE_CHECKING:
    from wandb_workspaces.workspaces import Workspace

_DIVERGENCES = ("measured", "expected", "bound", "bound_paper")
# Each part of the divergence, with the key that bears on it most.
_ERROR_BUDGET = {"misalignment": "threshold", "csi": "rho", "noise": "noise_dbm"}
# With whether its axis is logarithmic.
_SWEPT_KEYS = {"threshold": True, "rho": False, "noise_dbm": False, "num_clients": True, "antennas": True}
_COSTS = ("aircomp/time_s", "aircomp/energy_j", "privacy/epsilon")
_MAX_CURVES = 50


def build_workspace(entity: str, project: str, group: str | None = None, metric: str = "accuracy") -> "Workspace":
    """Curves are means over the runs of one ``setting``, which differ only in their seed.

    Args:
        metric: The task's held-out metric, without its ``val/``.
    """
    import wandb_workspaces.reports.v2 as panels
    import wandb_workspaces.workspaces as workspaces
    from wandb_workspaces import expr

    def curves(title: str, metrics: list[str], is_log: bool = False, x: str = "round") -> panels.LinePlot:
        return panels.LinePlot(
            title=title, x=x, y=list(metrics), log_y=is_log, groupby_aggfunc="mean", groupby_rangefunc="minmax"
        )

    def by_key(title: str, final: str, key: str, is_log: bool = False) -> panels.ScatterPlot:
        x, y = panels.Config(key), panels.SummaryMetric(f"final/{final}")
        return panels.ScatterPlot(title=f"{title} against {key}", x=x, y=y, log_x=_SWEPT_KEYS[key], log_y=is_log)

    means = [f"divergence_mean/{name}" for name in _DIVERGENCES]
    sections: dict[str, list[Any]] = {
        "By round": [
            curves(f"Held-out {metric}", [f"val/{metric}"]),
            curves("Divergence against both bounds (running means)", means, is_log=True),
            curves("Divergence of the uplink, and in total", ["divergence/measured", "divergence/total"], is_log=True),
            curves("Training loss", ["train/loss"]),
            curves("Share of the power budget", ["aircomp/mean_power", "aircomp/peak_power"]),
        ],
        "By cost": [curves(f"Held-out {metric} against {x}", [f"val/{metric}"], x=x) for x in _COSTS],
        f"Final {metric}": [by_key(f"Final {metric}", metric, key) for key in _SWEPT_KEYS],
        "Mean divergence": [by_key("Mean divergence", "divergence", key, is_log=True) for key in _SWEPT_KEYS],
        "Error budget": [
            curves("Parts of the divergence", [f"divergence/{part}" for part in _ERROR_BUDGET], is_log=True),
            *(by_key(f"Mean {part}", f"divergence_{part}", key, is_log=True) for part, key in _ERROR_BUDGET.items()),
        ],
    }
    layout = workspaces.SectionLayoutSettings(columns=2, rows=2)
    return workspaces.Workspace(
        entity=entity,
        project=project,
        # W&B refuses symbols in a view's name, even = and +.
        name=re.sub(r"[^\w .,:/-]", "_", "AirFL" if group is None else f"AirFL: {group}"),
        sections=[
            workspaces.Section(name=name, panels=content, is_open=True, layout_settings=layout)
            for name, content in sections.items()
        ],
        settings=workspaces.WorkspaceSettings(x_axis="round", max_runs=_MAX_CURVES),
        runset_settings=workspaces.RunsetSettings(
            filters="" if group is None else _group_filter(group), groupby=[expr.Config("setting")]
        ),
    )


def _group_filter(group: str) -> str:
    """wandb-workspaces rewrites = and < even inside quotes, and then parses Python. Escapes survive both."""
    escaped = "".join(f"\\U{ord(character):08x}" for character in group)
    return f"Metric('Group') == '{escaped}'"


def save_dashboard(entity: str | None, project: str | None, group: str | None, metric: str = "accuracy") -> str:
    """Add the workspace to a project as a new saved view, and return its address."""
    try:
        import wandb_workspaces  # noqa: F401
    except ImportError as error:
        raise InputError('dashboard needs wandb-workspaces: pip install "wandb-workspaces>=0.4.4"') from error
    import wandb
    from pydantic import ValidationError

    project = choose_project(project)
    try:
        wandb.Settings(project=project)
        settings = wandb.setup(wandb.Settings(silent=True)).settings
        if settings.mode in ("offline", "dryrun", "disabled"):
            raise InputError(
                f"dashboard needs the W&B service, and W&B's mode is {settings.mode}. Unset WANDB_MODE, or run "
                "`wandb online`. `airfl report` compares runs without the service."
            )
        # Without credentials, wandb.Api() would wait at a login prompt.
        is_logged_in = has_credentials(settings.base_url)
    except wandb.Error as error:
        raise InputError(f"W&B refuses its settings: {first_line(error)}") from error
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"W&B refuses its setting {fault['loc'][0]} = {fault['input']!r}: {fault['msg']}") from error
    if not is_logged_in:
        raise InputError(
            "dashboard needs a W&B account: run `wandb login`, or set WANDB_API_KEY. "
            "`airfl report` compares runs without one."
        )

    try:
        entity = entity or settings.entity or wandb.Api().default_entity
        if entity:
            return str(build_workspace(entity, project, group, metric).save().url)
    except Exception as error:  # W&B's errors have no common base
        raise StorageError(f"saving the workspace at {settings.base_url} failed: {first_line(error)}") from error
    raise InputError("entity is missing: this W&B account has no default team, so give --entity")
