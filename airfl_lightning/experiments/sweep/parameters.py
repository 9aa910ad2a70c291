"""One entry under a sweep file's ``parameters``: its values in a grid, and its draws in a random search."""

import math
import random
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from statistics import NormalDist
from typing import Any

from airfl_lightning.base.checks import Range, check_name, suggestion
from airfl_lightning.errors import InputError

# W&B's names: the keys that each needs, and those that it may have.
_DISTRIBUTIONS: dict[str, tuple[tuple[str, ...], dict[str, float]]] = {
    "constant": (("value",), {}),
    "categorical": (("values",), {}),
    "categorical_w_probabilities": (("values", "probabilities"), {}),
    "int_uniform": (("min", "max"), {}),
    "uniform": (("min", "max"), {}),
    "q_uniform": (("min", "max"), {"q": 1}),
    "log_uniform_values": (("min", "max"), {}),
    "q_log_uniform_values": (("min", "max"), {"q": 1}),
    "normal": ((), {"mu": 0, "sigma": 1}),
}
_NUMBER = Range(-1e100, 1e100)
_POSITIVE = Range(1e-100, 1e100)
_WHOLE = Range(-(2**53), 2**53)


def refuse_unknown_keys(given: Iterable[object], known: Iterable[str], owner: str) -> None:
    known = list(known)
    for key in given:
        if key not in known:
            raise InputError(
                f"{key} is not a key of {owner}: it takes {', '.join(known)}.{suggestion(str(key), known)}"
            )


@dataclass(frozen=True)
class Parameter:
    key: str
    distribution: str
    options: Mapping[str, Any]

    def grid(self) -> Sequence[Any]:
        if self.distribution == "constant":
            return [self.options["value"]]
        if self.distribution == "categorical":
            return list(self.options["values"])
        if self.distribution == "int_uniform":
            return range(self.options["min"], self.options["max"] + 1)
        raise InputError(
            f"parameters.{self.key}.distribution = {self.distribution} is refused: a grid needs value or values. "
            "Set method: random to draw from it."
        )

    def draw(self, index: int) -> Any:
        """A function of the key and the trial's index, so more trials or more keys leave earlier draws alone."""
        # Python keeps the sequence of `random()`, and of no other method, the same in all releases.
        quantile = random.Random(f"{self.key}/{index}").random()
        options = self.options
        if "probabilities" in options:
            edges = list(accumulate(options["probabilities"]))
            return options["values"][bisect_right(edges, quantile * edges[-1])]
        if self.distribution in ("constant", "categorical", "int_uniform"):
            values = self.grid()
            return values[int(quantile * len(values))]
        if self.distribution == "normal":
            return _rounded(NormalDist(options["mu"], options["sigma"]).inv_cdf(quantile))
        low, high = options["min"], options["max"]
        value = low * (high / low) ** quantile if "log" in self.distribution else low + (high - low) * quantile
        if "q" not in options:
            return min(max(_rounded(value), low), high)
        multiple = round(value / options["q"]) * options["q"]
        return multiple if isinstance(multiple, int) else _rounded(multiple)


def _rounded(value: float) -> float:
    """Without the last digits, which differ between maths libraries and would make another trial."""
    return float(f"{value:.9g}")


def read_parameters(section: object, prefix: str = "") -> list[Parameter]:
    """The entries under dotted keys. W&B's nested ``parameters`` are another way to write the dots."""
    if not isinstance(section, Mapping) or not section:
        raise InputError(
            f"{prefix}parameters = {section} is refused: it must hold lines such as "
            "'model.channel.rho: {values: [0.8, 0.9]}'"
        )
    found = []
    for name, entry in section.items():
        key = f"{prefix}{name}"
        if not isinstance(entry, Mapping):
            form = "values" if isinstance(entry, list) else "value"
            raise InputError(f"parameters.{key} = {entry} is refused: write it as {{{form}: {entry}}}")
        if list(entry) == ["parameters"]:
            found += read_parameters(entry["parameters"], f"{key}.")
        else:
            found.append(_read_parameter(key, entry))
    return found


def _read_parameter(key: str, entry: Mapping[str, Any]) -> Parameter:
    place = f"parameters.{key}"
    if (name := entry.get("distribution")) in ("log_uniform", "q_log_uniform"):
        raise InputError(
            f"{place}.distribution = {name} is refused: W&B takes its min and max for logarithms. Use {name}_values."
        )
    distribution = check_name(
        f"{place}.distribution", entry.get("distribution") or _infer(place, entry), _DISTRIBUTIONS
    )
    needed, defaults = _DISTRIBUTIONS[distribution]
    refuse_unknown_keys(entry, (*needed, *defaults, "distribution"), place)
    if missing := [name for name in needed if name not in entry]:
        raise InputError(f"{place} is refused: the distribution {distribution} needs {' and '.join(missing)}")
    options = {**defaults, **entry}
    for name in options.keys() & ("values", "probabilities"):
        if not isinstance(options[name], list | tuple) or not options[name]:
            raise InputError(f"{place}.{name} = {options[name]} is refused: it must be a list such as [1, 2]")
    if "probabilities" in options:
        shares = [Range(0, 1).check(f"{place}.probabilities", share) for share in options["probabilities"]]
        if len(shares) != len(options["values"]) or not math.isclose(sum(shares), 1, abs_tol=1e-6):
            raise InputError(f"{place}.probabilities = {shares} is refused: give one for each value, with a sum of 1")
    for name in (name for name in ("min", "max", "mu", "sigma", "q") if name in options):
        if distribution == "int_uniform":
            _WHOLE.check_whole(f"{place}.{name}", options[name])
        is_positive = name in ("sigma", "q") or "log" in distribution
        (_POSITIVE if is_positive else _NUMBER).check(f"{place}.{name}", options[name])
    if "min" in options and options["min"] > options["max"]:
        raise InputError(f"{place}.min = {options['min']} is refused: it must not exceed max = {options['max']}")
    return Parameter(key, distribution, options)


def _infer(place: str, entry: Mapping[str, Any]) -> str:
    if "values" in entry:
        return "categorical_w_probabilities" if "probabilities" in entry else "categorical"
    if "value" in entry:
        return "constant"
    if "min" in entry and "max" in entry:
        kinds = {type(entry["min"]), type(entry["max"])}
        if kinds == {int, float}:
            raise InputError(
                f"{place} is refused: min = {entry['min']} and max = {entry['max']} are ambiguous. "
                "Add distribution: uniform or int_uniform."
            )
        return "int_uniform" if kinds == {int} else "uniform"
    hint = "".join(suggestion(str(name), ["values"]) for name in entry)
    raise InputError(f"{place} = {dict(entry)} is refused: it needs value, values, or min and max.{hint}")
