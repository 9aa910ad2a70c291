import pytest
from support import fit
from wandb_support import wandb_pieces


@pytest.mark.slow
def test_a_second_run_keeps_its_file_after_a_change_of_directory(tiny, tmp_path, monkeypatch):
    for place in ["first", "second"]:
        (tmp_path / place).mkdir()
        monkeypatch.chdir(tmp_path / place)
        fit("run", *tiny, "--wandb.mode=offline")
    assert [len(wandb_pieces(tmp_path / place / "run")) for place in ["first", "second"]] == [1, 1]
