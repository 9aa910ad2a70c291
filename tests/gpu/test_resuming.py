"""A run on a GPU survives a kill, and moves between devices without changing its noise unnoticed."""

import os
import signal

from gpu_support import CPU_NOISE, assert_alike
from support import checkpoint, fit, refusal, summary

HALF = "--trainer.max_steps=4"
# Clients, server and network each have state to restore.
STATEFUL = [
    "--model.network=own_classes.Small",
    "--model.network.middle=batch_norm",
    "--model.local_steps=2",
    "--model.client=Scaffold",
    "--model.transforms=TopK",
    "--model.error_feedback=true",
    "--model.optimizer=torch.optim.SGD",
    "--model.optimizer.momentum=0.9",
    "--data.clients_per_round=4",
]


def test_a_killed_run_resumes_as_if_nothing_had_happened(device, exact):
    flags = [*exact, *STATEFUL, "--model.network.middle=dropout", "--checkpoint.every_n_rounds=3"]
    flags += ["--trainer.callbacks+=own_classes.Saboteur"]
    device.launch({"run": flags}, status=-signal.SIGKILL, env=os.environ | {"SABOTAGE": "flushed:5:SIGKILL"})
    assert (summary("run")["status"], checkpoint("run")["global_step"]) == ("running", 3)
    assert_alike(device.fit("run", *flags), device.fit("straight", *flags))
    assert summary("run")["noise_device"] == "cuda"


def test_a_run_with_the_cpus_noise_moves_to_a_gpu_and_back(device, exact):
    flags = [*exact, *STATEFUL, "--trainer.max_steps=12"]
    fit("run", *flags, HALF)
    device.fit("run", *flags, "--trainer.max_steps=8")
    assert_alike(fit("run", *flags), fit("straight", *flags))


def test_a_run_with_a_gpus_noise_moves_to_the_cpu_only_on_request(device, exact, capsys):
    device.fit("run", *exact, HALF)
    assert "has drawn the receiver's noise on cuda" in refusal(capsys, *exact, "--run_dir=run")
    (warning,) = summary(fit("run", *exact, CPU_NOISE))["warnings"]
    assert "up to round 4," in warning
