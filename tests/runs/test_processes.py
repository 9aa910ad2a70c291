"""Real gloo processes on loopback, started by Lightning and by torchrun."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import (
    FIT_EACH,
    SCHEMES,
    airfl,
    assert_agree,
    fit,
    summary,
    torchrun,
    wait_until,
    wandb_pieces,
)
from sweep_support import journal, order, rounds_of

EXACT = ["--trainer.precision=64-true", "--trainer.callbacks+=own_classes.WeightsPerRank"]
VARIANTS = {name: [f"--model.scheme={name}"] for name in SCHEMES} | {
    "subchannels": ["--model.channel.subchannels=3", "--model.power.gradient_bound=1"],
    "frozen and unused": ["--model.network=own_classes.FrozenAndUnused"],
    "dropout": ["--model.network=own_classes.Small", "--model.network.middle=dropout", "--model.gradients=vmap"],
    "batch statistics": ["--model.network=own_classes.Small", "--model.network.middle=batch_statistics"],
    "local steps": ["--model.local_steps=2", "--model.gradients=loop"],
    "an idle rank": ["--data.num_clients=1"],
    "convergence": ["--trainer.callbacks+=ConvergenceMonitor", "--checkpoint.every_s=0"],
}


def assert_identical_ranks(run, count):
    first, *others = (torch.load(Path(run, f"rank{rank}.pt")).cpu() for rank in range(count))
    assert all(torch.equal(first, other) for other in others)


@pytest.mark.slow
def test_one_two_and_three_ranks_agree_and_open_one_wandb_run(tiny):
    flags = [*tiny, *EXACT, "--trainer.max_steps=50"]
    alone = fit("alone", *flags)
    for count in (2, 3):
        result = airfl("fit", *flags, f"--trainer.devices={count}", "--wandb.mode=offline", f"--run_dir={count}")
        assert_agree(alone, str(count))
        assert_identical_ranks(str(count), count)
        assert summary(str(count))["processes"] == count
        assert len(wandb_pieces(str(count))) == len(list(Path(str(count)).rglob("*.wandb"))) == 1
        assert (result.stdout.count("Finished"), result.stderr) == (1, "")
    assert sorted(path.name for path in Path().iterdir()) == ["2", "3", "alone"]


@pytest.mark.slow
def test_under_torchrun_every_scheme_and_network_agrees_with_one_rank(tiny):
    jobs = [
        ["fit", *tiny, *EXACT, *flags, "--trainer.devices=2", f"--run_dir=two/{name}"]
        for name, flags in VARIANTS.items()
    ]
    launcher = [*torchrun(), "--nproc-per-node=2"]
    subprocess.run(
        [*launcher, "--no-python", sys.executable, "-c", FIT_EACH, json.dumps(jobs)],
        check=True,
        timeout=300,
    )
    for name, flags in VARIANTS.items():
        assert_agree(fit(f"one/{name}", *tiny, *EXACT, *flags), f"two/{name}")
        assert_identical_ranks(f"two/{name}", 2)


@pytest.mark.slow
def test_a_signal_to_one_of_two_ranks_stops_both_and_one_rank_resumes(tiny):
    flags = [*tiny, *EXACT, "--trainer.callbacks+=own_classes.Saboteur"]
    sabotage = os.environ | {"SABOTAGE": "step:6:SIGTERM:1"}
    result = airfl("fit", *flags, "--trainer.devices=2", "--run_dir=run", status=143, env=sabotage)
    assert (summary("run")["status"], summary("run")["rounds"], result.stderr) == ("interrupted", 7, "")
    assert_agree(fit("run", "--trainer.accelerator=cpu"), fit("straight", *flags))
    assert summary("run")["processes"] == 1


@pytest.mark.slow
def test_two_nodes_resume_after_one_is_killed_and_agree_with_one_process(tiny):
    flags = [*tiny, *EXACT, "--trainer.callbacks+=sweep_support.Probe", "--checkpoint.every_n_rounds=5"]

    def start_nodes():
        command = ["-m", "airfl_lightning", "fit", *flags, "--trainer.num_nodes=2", "--run_dir=run"]
        launcher = [*torchrun(), "--nnodes=2"]
        return [subprocess.Popen([*launcher, f"--node-rank={rank}", *command]) for rank in (0, 1)]

    hold, nodes = order("hold", 0, 12), start_nodes()
    try:
        wait_until(lambda: len(journal("hold")) == 2, 300)
        pids = {entry["rank"]: entry["pid"] for entry in journal("hold")}
        nodes[1].kill()
        os.kill(pids[1], signal.SIGKILL)
        os.kill(pids[0], signal.SIGTERM)  # lets it go on, to find the other node gone
        assert nodes[0].wait(300) != 0
        assert summary("run")["status"] == "failed"
        hold.unlink()
        nodes += start_nodes()
        assert [node.wait(300) for node in nodes[2:]] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    assert (rounds_of("start", 0), summary("run")["processes"]) == ([0, 10], 2)
    assert_identical_ranks("run", 2)
    assert_agree("run", fit("lone", *flags))


def test_a_launcher_with_another_process_count_is_refused(tiny, monkeypatch, capsys):
    for name, value in {"TORCHELASTIC_RUN_ID": "x", "WORLD_SIZE": "3", "RANK": "0", "LOCAL_RANK": "0"}.items():
        monkeypatch.setenv(name, value)
    fit("run", *tiny, "--trainer.devices=2", status=2)
    assert "need 2 processes, but the launcher started 3" in capsys.readouterr().err
