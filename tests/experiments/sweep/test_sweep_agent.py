"""Sweep files under `wandb agent`. W&B's own code builds the commands; only the server's message is ours."""

import json
import os
import queue
import signal
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import wandb
import yaml
from support import CHECKOUT, metrics, summary
from sweep_support import write_sweep
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args, load_sweep_config
from wandb.wandb_agent import Agent
from wandb_support import mishap, wandb_pieces

from airfl_lightning.base.keys import flatten
from airfl_lightning.cli.main import main
from airfl_lightning.config.arguments import normalize_arguments
from airfl_lightning.config.parser import run_cli
from airfl_lightning.experiments.sweep import expand

SWEEPS = CHECKOUT / "configs" / "sweeps"


def message(flags):
    """`wandb sweep` uploads the file with sorted keys, and the values come back as JSON."""
    return {key: {"value": value} for key, value in json.loads(json.dumps(flags, sort_keys=True)).items()}


def agent_settings(flags, before=()):
    arguments = create_sweep_command_args({"args": message(flags)})["args"]
    return flatten(run_cli("fit").parse(normalize_arguments([*before, *arguments])))


@pytest.mark.slow
def test_the_command_of_an_agent_runs_and_joins_its_run():
    definition = load_sweep_config(str(SWEEPS / "scheme.yaml"))
    flags = {key: entry["values"][-1] for key, entry in definition["parameters"].items()}
    flags["trainer.max_steps"] = 3
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with patch.dict(os.environ, WANDB_SWEEP_ID="sweep123", WANDB_PROJECT="theirs", PATH=path):
        agent = Agent(api=None, queue=queue.Queue(), sweep_id="sweep123")
        agent._sweep_command = definition["command"]
        agent._command_run({"run_id": "run456", "program": definition["program"], "args": message(flags)})
        assert agent._run_processes["run456"].wait() == 0

    (folder,) = Path("runs").iterdir()
    (piece,) = wandb_pieces(folder)
    assert (piece["run"].run_id, piece["run"].sweep_id, piece["run"].project) == ("run456", "sweep123", "theirs")
    assert [piece["config"][key] for key in ("threshold", "noise_dbm", "seed")] == [1.0, -20, 4]
    assert any(definition["metric"]["name"] in row for row in piece["history"])
    assert (summary(folder)["status"], summary(folder)["rounds"]) == ("finished", 3)


@pytest.fixture
def under_an_agent(monkeypatch):
    wandb.teardown()  # W&B reads its environment once
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep123")
    monkeypatch.setenv("WANDB_RUN_ID", "run456")
    yield
    wandb.teardown()


def was_preempted(piece):
    return any(record.HasField("preempting") for record in piece["records"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "status"), [(["--model.learning_rate=1e6"], "diverged"), (mishap("SIGTERM"), "interrupted")]
)
def test_an_agent_does_not_count_a_diverged_or_pruned_trial_as_a_failure(tiny, under_an_agent, flags, status):
    assert main(["fit", *tiny, "--wandb.mode=offline", *flags]) == 0  # an agent counts every status above 0
    (folder,) = Path("runs").iterdir()
    assert summary(folder)["status"] == status
    assert not was_preempted(*wandb_pieces(folder))


@pytest.mark.slow
def test_a_preempted_trial_asks_to_be_handed_out_again_and_then_resumes(tiny, under_an_agent, capsys):
    command = ["fit", *tiny, "--wandb.mode=offline", *mishap("SIGUSR1")]
    assert main(command) == 128 + signal.SIGUSR1
    (folder,) = Path("runs").iterdir()
    assert was_preempted(*wandb_pieces(folder))
    saved = summary(folder)["rounds"]
    assert main(command) == 0
    assert f"Resuming after round {saved}." in capsys.readouterr().out
    assert [row["round"] for row in metrics(folder)] == list(range(1, 21))
    assert main([*command, "--seed_everything=1"]) == 0  # a script may fit several times in one trial
    assert len(list(Path("runs").iterdir())) == 2


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SWEEPS.glob("*.yaml")), ids=lambda path: path.stem)
def test_an_agent_and_the_sweep_command_mean_the_same_runs(path):
    definition = load_sweep_config(str(path))
    definition["parameters"]["seed_everything"] = {"value": 1}
    for trial in expand(definition, path.parent):
        assert agent_settings(trial.flags) | {"wandb.group": path.stem, "wandb.project": "airfl"} == trial.settings


@pytest.mark.parametrize(
    "flags",
    [{"model.channel.rho": 1e-05}, {"model": {"channel": {"rho": 1e-05}}}, {"config": {"model.channel.rho": 1e-05}}],
    ids=["dotted", "nested", "variant"],
)
def test_a_key_from_an_agent_changes_one_leaf_of_the_base_config(flags):
    base = ["--config", "base.yaml"]
    Path("base.yaml").write_text(yaml.safe_dump({"model": {"channel": {"noise_dbm": -33}, "scheme": "FullPower"}}))
    before = agent_settings({}, base)
    assert (before["model.channel.noise_dbm"], before["model.scheme"]) == (-33, "FullPower")
    assert agent_settings(flags, base) == before | {"model.channel.rho": 1e-05}


def test_python_spellings_from_an_agent_keep_their_meaning():
    flags = {
        "model.network.hidden_sizes": [3, 4],
        "model.scheme": {"class_path": "TruncatedInversion", "init_args": {"threshold": 1e-05}},
        "model.power.gradient_bound": None,
        "data.root": None,
        "trainer.deterministic": True,
        "trainer.enable_checkpointing": False,
    }
    (trial,) = expand(write_sweep([], {key: [value] for key, value in flags.items()}), Path())
    assert agent_settings(flags) == trial.settings
