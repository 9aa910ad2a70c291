"""A trial's folder name. Sweep folders outlive releases, so these rules must not change."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from airfl_lightning.base.keys import affects_numbers

_ALWAYS_SHOWN = {
    "model.scheme": "",
    "model.scheme.threshold": "threshold=",
    "model.channel.rho": "rho=",
    "data.num_clients": "K=",
}
_MAX_SHOWN_CHARACTERS = 96


def folder_name(settings: Mapping[str, Any], defaults: Mapping[str, Any]) -> str:
    """The same for every way of spelling one run, from its flat, resolved settings.

    Defaults stay out of the digest, so that a release with one more key finds the same folders.

    >>> defaults = {"model.scheme": "Ideal", "model.learning_rate": 0.005, "seed_everything": 0}
    >>> folder_name(defaults | {"model.learning_rate": 0.1, "trainer.max_steps": 50}, defaults)
    'Ideal,learning_rate=0.1,seed=0,1cd6c9542b'
    """
    changed = {
        key: value
        for key, value in sorted(settings.items())
        if (affects_numbers(key) or key == "ckpt_path") and (key not in defaults or value != defaults[key])
    }
    digest = hashlib.sha256(json.dumps(changed, sort_keys=True, default=str).encode()).hexdigest()[:10]
    shown = {key: label for key, label in _ALWAYS_SHOWN.items() if key in settings}
    if settings.get("data.partition") == "Natural":  # the data decides K
        del shown["data.num_clients"]
    parts = [label + _shown(settings[key]) for key, label in shown.items()]
    others = changed.keys() - _ALWAYS_SHOWN.keys() - {"seed_everything"}
    for key in sorted(others, key=lambda key: (not key.startswith("model."), key)):
        part = f"{_shown(key.rpartition('.')[2])}={_shown(changed[key])}"
        if len(",".join([*parts, part])) <= _MAX_SHOWN_CHARACTERS:
            parts.append(part)
    return ",".join([*parts, f"seed={settings['seed_everything']}", digest])


def _shown(value: Any) -> str:
    """Short, and safe in a shell and on every file system."""
    if isinstance(value, float):
        return f"{value:.4g}".replace("+", "")
    text = PurePath(value).name if isinstance(value, str) else str(value)
    return re.sub(r"[^A-Za-z0-9_.]+", "-", text).strip("-.")[:24]
