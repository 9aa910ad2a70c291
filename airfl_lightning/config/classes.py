"""The keys whose value is a class. Nothing here imports Lightning until one of its classes is asked for."""

import importlib
import re
from inspect import isabstract

from airfl_lightning.base.keys import KEYS, row_of

# Given as flags. As the parser's defaults they would hand their arguments on to another class: the CNN
# would get the MLP's hidden_sizes, and a user's scheme the threshold "optimal".
DEFAULT_CLASSES = {key: f"airfl_lightning.{row.package}.{row.default}" for key, row in KEYS.items() if row.default}

# Ours take the place of torch's, whose first does not know which column to watch, and whose others take
# schedulers that hold the optimiser already.
_OUR_SCHEDULERS = re.compile(
    r"(?<![\w./-])(?:(ReduceLROnPlateau)|(?:torch\.optim\.lr_scheduler\.)?(SequentialLR|ChainedScheduler))(?![\w./-])"
)


def with_full_paths(argument: str) -> str:
    """A flag in which the ambiguous names of schedulers are spelt out."""
    flag, joined, value = argument.partition("=")
    if not flag.startswith(("--model", "--config")):
        return argument
    return flag + joined + _OUR_SCHEDULERS.sub(r"airfl_lightning.schedulers.\1\2", value)


def built_in_names(key: str) -> list[str]:
    if (row := row_of(key)).package is None:
        return []
    package = importlib.import_module(f"airfl_lightning.{row.package}")
    base = getattr(package, row.base) if row.base else object
    exported = {name: getattr(package, name) for name in package.__all__}
    return [
        name for name, each in exported.items() if base in getattr(each, "__mro__", ())[1:] and not isabstract(each)
    ]
