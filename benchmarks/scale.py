"""Memory and time as K and the number of rounds grow. Each figure comes from a fresh process."""

import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pytorch_lightning as pl

from airfl_lightning import theory
from airfl_lightning.config.parser import silence_frameworks
from airfl_lightning.runs.fit import Run
from benchmarks.interleave import Interleaver, bare_sgd_step
from benchmarks.speed import Tick, make_network


class _Resident(pl.Callback):
    def __init__(self) -> None:
        self.megabytes: dict[int, float] = {}

    def on_train_batch_end(self, trainer: pl.Trainer, *args: Any) -> None:
        if trainer.global_step % 2000 == 0:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            self.megabytes[trainer.global_step] = pages * resource.getpagesize() / 1e6


def _fit(callback: pl.Callback, *flags: str) -> None:
    silence_frameworks()
    with tempfile.TemporaryDirectory() as folder:
        quiet = ["--trainer.accelerator=cpu", "--trainer.enable_progress_bar=false", "--wandb.mode=offline"]
        run = Run([f"--run_dir={folder}", *quiet, *flags])
        run.trainer.callbacks.insert(0, callback)
        run.execute()


def _peak_mb(num_clients: int) -> float:
    _fit(pl.Callback(), "--data.dataset=mnist", f"--data.num_clients={num_clients}", "--trainer.max_steps=3")
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


def _round_in_floors(num_clients: int) -> float:
    """A round's time, in bare steps on 1,000 clients' samples that run between the rounds."""
    interleaver = Interleaver(bare_sgd_step(make_network("MLP"), 1000), 10_000 // num_clients, blocks=5)
    flags = ["--data.dataset=mnist", f"--data.num_clients={num_clients}", "--trainer.val_check_interval=1000"]
    _fit(Tick(interleaver), *flags, f"--trainer.max_steps={interleaver.total_rounds}")
    return median(ours / floor for ours, floor in interleaver.samples_s)


def _resident_mb_by_round() -> dict[int, float]:
    resident = _Resident()
    _fit(resident, "--trainer.max_steps=20000")
    return resident.megabytes


def _fresh(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    few, many = (_fresh(_peak_mb, count) for count in (10, 10_000))
    print(f"Peak memory on full MNIST: {few:.0f} MB at K = 10, {many:.0f} MB at K = 10,000; ratio {many / few:.2f}")
    thousand, ten_thousand = (_fresh(_round_in_floors, count) for count in (1000, 10_000))
    print(f"A round at K = 10,000 takes {ten_thousand / thousand:.1f} times one at K = 1,000")
    resident = _fresh(_resident_mb_by_round)
    print("Resident MB by round:", ", ".join(f"{index}: {size:.0f}" for index, size in resident.items()))

    snrs, marks_s = theory.mean_snr(np.linspace(1, 500, 10_000), -40, 0.1, 2.2), [time.perf_counter()]
    for _ in range(3):
        theory.design_regularized(0.9, snrs)
        marks_s.append(time.perf_counter())
    print(f"Regularised inversion's design at K = 10,000: {median(b - a for a, b in pairwise(marks_s)):.2f} s")
