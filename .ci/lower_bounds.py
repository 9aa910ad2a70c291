"""Print each direct dependency pinned to its declared lower bound."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in map(Requirement, project["dependencies"] + project["optional-dependencies"]["dashboard"]):
    (bound,) = (clause.version for clause in requirement.specifier if clause.operator == ">=")
    print(f"{requirement.name}=={bound}")
