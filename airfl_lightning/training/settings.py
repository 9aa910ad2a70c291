"""What a checkpoint notes about a module that was built in Python, where there is no config to store."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from airfl_lightning.wireless import AirComp


def describe_settings(layer: AirComp, **others: float) -> dict[str, Any]:
    """Plain values by name. Call it before the scheme is prepared, while its attributes are its arguments."""
    settings: dict[str, Any] = {"seed": layer.seed, "scheme": type(layer.scheme).__name__, **others}
    for group in ("channel", "power", "scheme"):
        for name, value in vars(getattr(layer, group)).items():
            if isinstance(value, Real | str | None) or name == "distances_m":
                settings[f"{group}.{name.lstrip('_')}"] = np.asarray(value).tolist()
    return settings


def describe_changes(stored: Mapping[str, Any], given: Mapping[str, Any]) -> str:
    changed = [key for key in stored if key in given and stored[key] != given[key]]
    return ", ".join(f"{key} = {given[key]} (it has {stored[key]})" for key in changed)
