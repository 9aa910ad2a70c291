"""The keys whose value is a class. Nothing here imports Lightning until one of its classes is asked for."""

import importlib
import re
from inspect import isabstract

from airfl_lightning.base.keys import KEYS, row_of

# Given as flags. As the parser's defaults they would hand their arguments on to another class: the CNN
# would get the MLP's hidden_sizes, and a user's scheme the threshold "optimal".
DEFAULT_CLASSES = {key: f"airfl_lightning.{row.package}.{row.default}" for key, row in KEYS.items() if row.default}

# torch and Lightning each have a class of this name, and neither knows which column to watch.
_PLATEAU = re.compile(r"(?<![\w./-])ReduceLROnPlateau(?![\w./-])")


def with_full_paths(argument: str) -> str:
    """A flag in which the one ambiguous short name is spelt out."""
    flag, joined, value = argument.partition("=")
    if not flag.startswith(("--model", "--config")):
        return argument
    return flag + joined + _PLATEAU.sub("airfl_lightning.schedulers.ReduceLROnPlateau", value)


def built_in_names(key: str) -> list[str]:
    if (row := row_of(key)).package is None:
        return []
    package = importlib.import_module(f"airfl_lightning.{row.package}")
    base = getattr(package, row.base) if row.base else object
    exported = {name: getattr(package, name) for name in package.__all__}
    return [
        name for name, each in exported.items() if base in getattr(each, "__mro__", ())[1:] and not isabstract(each)
    ]
