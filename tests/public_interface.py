"""What a release makes public. `python public_interface.py FILE` stores that of the release first on the path."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import sys
from pathlib import Path

import airfl_lightning
from airfl_lightning.cli.main import main


def public_names():
    """By module, from the table in the release's own manual."""
    page = (Path(airfl_lightning.__file__).parents[1] / "docs/python.md").read_text()
    rows = [re.findall(r"`([\w.]+)`", row) for row in page.splitlines() if row.startswith("| `airfl_lightning")]
    return {module: names for module, *names in rows}


def arguments(function):
    """In order, as `needed`, `optional=`, `*others`, and `:keyword_only`."""
    marks = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**", "KEYWORD_ONLY": ":"}
    return [
        marks.get(each.kind.name, "") + each.name + ("" if each.default is each.empty else "=")
        for each in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """The fields, and the public members of the package's own classes. Lightning's hooks are Lightning's to keep."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("airfl_lightning")]
    hooks = {name for base in cls.__mro__ if base not in own for name in vars(base)} - {"forward"}
    names = {name for base in own for name in vars(base) if name[0] != "_"}
    return sorted(names - hooks | set(fields(cls)))


def fields(cls):
    return [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []


def signatures():
    """Each public name with its arguments, or with None for an attribute or an exception."""
    found = {}
    for module, names in public_names().items():
        for name in names:
            value = getattr(importlib.import_module(module), name)
            is_class = inspect.isclass(value)
            found[f"{module}:{name}"] = None if is_class and issubclass(value, Exception) else arguments(value)
            for member in members(value) if is_class else []:
                method = getattr(value, member, None)
                found[f"{module}:{name}.{member}"] = (
                    arguments(method) if inspect.isfunction(method) or inspect.ismethod(method) else None
                )
    return found


def printed_help(*command):
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return printed.getvalue()


def flags(command):
    """Those that the help lists as options, and not those that it only speaks of."""
    options = re.findall(r"^  (-.*?)(?:  |$)", printed_help(command), re.MULTILINE)
    return sorted({flag for option in options for flag in re.findall(r"(?:^|, )(--?[\w.+-]+)", option)})


if __name__ == "__main__":
    commands = re.findall(r"^  (\w+)", printed_help(), re.MULTILINE)
    entries = signatures() | {f"airfl {command}": flags(command) for command in commands}
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
