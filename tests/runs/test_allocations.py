"""`fit` in interactive allocations of the real SLURM."""

import shlex
import subprocess
from pathlib import Path

import pytest
import torch
from slurm_support import PATIENCE_S, local_cluster, need_two_cpus
from support import COMMAND, fit, metrics, summary, weights

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("slurm")]

# The shell that salloc opens on the node, where a cluster sets use_interactive_step.
SHELL_ON_THE_NODE = ["salloc", "-n2", "srun", "--interactive", "--preserve-env", "--pty"]


@pytest.fixture(autouse=True)
def _cluster(monkeypatch, tmp_path):
    with local_cluster(monkeypatch, tmp_path):
        need_two_cpus()
        yield


def typed_into(shell, line):
    """Run a line as a user at a terminal would. The shells of the other tasks have no terminal, and end at once."""
    command = [*shell, "sh", "-c", f"if [ -t 0 ]; then {line} > printed 2>&1; echo $? > status; fi"]
    terminal = ["script", "--quiet", "--return", "--command", shlex.join(command), "/dev/null"]
    subprocess.run(terminal, stdin=subprocess.DEVNULL, timeout=PATIENCE_S, check=True)
    return int(Path("status").read_text()), Path("printed").read_text()


@pytest.mark.parametrize(
    ("shell", "launcher"),
    [(["salloc", "-n2", "-J", "study"], []), (["srun", "-n2", "--pty"], []), (SHELL_ON_THE_NODE, ["srun"])],
    ids=["salloc without srun", "the shell of srun --pty", "srun in salloc"],
)
def test_two_processes_train_one_run(tiny, shell, launcher):
    command = [*launcher, *COMMAND, "fit", *tiny, "--trainer.devices=2", "--run_dir=run"]
    status, printed = typed_into(shell, shlex.join(command))
    assert (status, printed.count("Finished")) == (0, 1), printed
    assert (summary("run")["status"], summary("run")["processes"]) == ("finished", 2)
    assert [row["round"] for row in metrics("run")] == list(range(1, 21))
    torch.testing.assert_close(weights("run"), weights(fit("lone", *tiny)))


def test_two_tasks_of_an_interactive_allocation_do_not_each_start_a_run(tiny):
    status, printed = typed_into(["salloc", "-n2", "-J", "interactive"], shlex.join(["srun", *COMMAND, "fit", *tiny]))
    assert (status, printed.count("but SLURM has 2 tasks")) == (2, 2), printed
    assert not Path("runs").exists()
