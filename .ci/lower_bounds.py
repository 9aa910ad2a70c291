"""Print each direct dependency pinned to its declared lower bound, but for those named as arguments."""

import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in map(Requirement, project["dependencies"] + project["optional-dependencies"]["dashboard"]):
    if requirement.name not in sys.argv[1:]:
        (bound,) = (clause.version for clause in requirement.specifier if clause.operator == ">=")
        print(f"{requirement.name}=={bound}")
