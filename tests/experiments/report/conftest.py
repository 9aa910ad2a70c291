from pathlib import Path

import pytest

from airfl_lightning.experiments.report import output


@pytest.fixture
def figures(monkeypatch):
    """The figures by name, kept instead of rendered, which takes half a second each."""
    kept = {}

    def keep(figure, stem):
        kept[Path(stem).name] = figure
        return {f"{stem}.{suffix}": b"figure" for suffix in ("png", "pdf")}

    monkeypatch.setattr(output, "figure_files", keep)
    return kept
