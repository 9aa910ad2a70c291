"""The keys whose value is a class. Nothing here imports Lightning until one of its classes is asked for."""

import importlib
import re
from pkgutil import resolve_name

# Given as flags. As the parser's defaults they would hand their arguments on to another class: the CNN
# would get the MLP's hidden_sizes, and a user's scheme the threshold "optimal".
DEFAULT_CLASSES = {
    "model.network": "airfl_lightning.networks.MLP",
    "model.task": "airfl_lightning.tasks.Classification",
    "model.scheme": "airfl_lightning.wireless.TruncatedInversion",
    "data.partition": "airfl_lightning.data.Shards",
    "model.channel.fading": "airfl_lightning.wireless.Rayleigh",
}
# Each key's base class. Those that its package exports beside it go by their short names.
_BASES = {
    "model.network": "airfl_lightning.networks.Network",
    "model.task": "airfl_lightning.tasks.Task",
    "model.scheme": "airfl_lightning.wireless.Scheme",
    "model.channel.fading": "airfl_lightning.wireless.FadingLaw",
    "data.partition": "airfl_lightning.data.Partition",
    "data.augmentation": "airfl_lightning.data.Augmentation",
}

# torch and Lightning each have a class of this name, and neither knows which column to watch.
_PLATEAU = re.compile(r"(?<![\w./-])ReduceLROnPlateau(?![\w./-])")


def with_full_paths(argument: str) -> str:
    """A flag in which the one ambiguous short name is spelt out."""
    flag, joined, value = argument.partition("=")
    if not flag.startswith(("--model", "--config")):
        return argument
    return flag + joined + _PLATEAU.sub("airfl_lightning.schedulers.ReduceLROnPlateau", value)


def built_in_names(key: str) -> list[str]:
    if key == "trainer.callbacks":
        return importlib.import_module("airfl_lightning.callbacks").__all__
    if key not in _BASES:
        return []
    base, package = resolve_name(_BASES[key]), importlib.import_module(_BASES[key].rpartition(".")[0])
    return [name for name in package.__all__ if base in getattr(getattr(package, name), "__mro__", ())[1:]]
