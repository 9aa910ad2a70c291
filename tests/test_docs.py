"""The manual's examples run, and its tables match the code."""

import importlib
import re
from pathlib import Path

import pytest
from support import CHECKOUT, assert_same_run, blocks, fit, summary

from airfl_lightning.cli.main import main
from airfl_lightning.config.keys import flatten
from airfl_lightning.config.parser import run_cli

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]


@pytest.fixture
def own_scheme(monkeypatch):
    code = blocks("docs/schemes.md", "python")[0]
    Path("capped.py").write_text(code)
    monkeypatch.syspath_prepend(Path.cwd())
    return importlib.import_module("capped").CappedInversion


@pytest.mark.parametrize(
    "code",
    [pytest.param(code, id=f"{page.stem}-{n}") for page in PAGES for n, code in enumerate(blocks(page, "python"))],
)
@pytest.mark.slow
def test_python_examples_run(code):
    names = {"__name__": "example"}
    exec(code, names)
    assert any(getattr(value, "__module__", "").startswith("airfl_lightning") for value in names.values())


@pytest.mark.slow
def test_the_example_scheme_runs_through_fit_and_sweep(own_scheme, tiny):
    run = fit("run", *tiny, "--model.scheme=capped.CappedInversion", "--model.scheme.floor=0.1")
    assert summary(run)["engine"] == "factored"
    assert summary(run)["divergence/expected"] < summary(run)["divergence/bound"]
    lines = [f"  {key}: {{value: {value}}}" for key, value in (flag[2:].split("=") for flag in tiny)]
    lines += ["  model.scheme: {value: capped.CappedInversion}", "  model.scheme.floor: {values: [0.1, 0.3]}"]
    Path("sweep.yaml").write_text("\n".join(["method: grid", "parameters:", *lines]))
    assert main(["sweep", "sweep.yaml", "--out=out", "--workers=1"]) == 0
    same, other = sorted(
        (path.parent for path in Path("out").glob("*/summary.json")),
        key=lambda trial: "floor: 0.3" in (trial / "config.yaml").read_text(),
    )
    assert_same_run(same, run)
    assert summary(other)["divergence/bound"] != summary(run)["divergence/bound"]


def test_the_configuration_page_names_every_key_of_ours_and_its_example_runs(tiny):
    page = (CHECKOUT / "docs/configuration.md").read_text()
    arguments_of_classes = {"model.network.hidden_sizes", "data.partition.shards_per_client"}
    keys = {key for key in flatten(run_cli("fit").parse([])) if not key.startswith("trainer.")} - arguments_of_classes
    assert [key for key in keys if f"`{key}`" not in page] == []
    Path("example.yaml").write_text(blocks("docs/configuration.md", "yaml")[0])
    assert "batch_size: 7" in (fit("run", *tiny, "--config=example.yaml") / "config.yaml").read_text()


def test_the_table_of_public_names_is_what_the_modules_export():
    rows = re.findall(
        r"^\| `(airfl_lightning[.\w]*)` \| (.*) \|$", (CHECKOUT / "docs/python.md").read_text(), re.MULTILINE
    )
    assert len(rows) == 7
    for module, names in rows:
        assert sorted(re.findall(r"`(\w+)`", names)) == sorted(importlib.import_module(module).__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
