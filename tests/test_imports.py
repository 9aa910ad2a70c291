"""Imports run one way, as the table in docs/architecture.md says."""

import ast
import re

import pytest
from support import CHECKOUT

PACKAGE = CHECKOUT / "airfl_lightning"
TABLE = (CHECKOUT / "docs/architecture.md").read_text().partition("## Packages")[2].partition("\n## ")[0]
LEVELS = [re.findall(r"`(\w+)(?:/|\.py)`", row.split("|")[1]) for row in TABLE.splitlines() if row.startswith("| `")]
LEVEL_OF = {name: level for level, names in enumerate(LEVELS) for name in names}
DOES_WITHOUT = {"theory": "torch"} | dict.fromkeys(["base", "gradients", "wireless"], "pytorch_lightning")


def imports(part):
    """Also those inside functions, but not those that only a type checker makes."""
    found = set()
    for path in [*PACKAGE.glob(f"{part}.py"), *(PACKAGE / part).rglob("*.py")]:
        tree = ast.parse(path.read_text())
        tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                found |= {(prefix + alias.name, path.relative_to(PACKAGE).as_posix()) for alias in node.names}
    return found


def test_the_table_has_every_part():
    assert LEVEL_OF.keys() == {path.stem for path in PACKAGE.glob("[a-z]*") if path.suffix in ("", ".py")}


@pytest.mark.parametrize("part", LEVEL_OF)
def test_a_part_imports_only_from_above_and_no_mock(part):
    for name, path in imports(part):
        top, *below = name.split(".")
        assert top not in (DOES_WITHOUT.get(part), "unittest"), f"{path} imports {name}"
        if top == "airfl_lightning" and below and below[0] != "__version__":
            assert LEVEL_OF[below[0]] <= LEVEL_OF[part], f"{path} imports {name}"
        elif top != "airfl_lightning" and part != "adapters":
            is_private = any(re.match("_[a-zA-Z]", step) for step in below) or name.startswith("wandb.sdk")
            assert not is_private, f"{path} imports {name}, which belongs in adapters/"
