"""Memory and time as K and the number of rounds grow, and the cost of the radio's solvers."""

import multiprocessing
import resource
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pytorch_lightning as pl

from airfl_lightning import theory
from airfl_lightning.config.parser import silence_frameworks
from airfl_lightning.wireless import AirComp, Channel, CSIAware, Surface, UniformForcing
from benchmarks.cases import TOP_K_WITH_FEEDBACK, Case
from benchmarks.interleave import Interleaver, bare_sgd_step
from benchmarks.speed import Tick, fit

_FIRST_ROUND, _LAST_ROUND = 2000, 20_000


class _Resident(pl.Callback):
    def __init__(self) -> None:
        self.megabytes: list[float] = []

    def on_train_batch_end(self, trainer: pl.Trainer, *args: Any) -> None:
        if trainer.global_step in (_FIRST_ROUND, _LAST_ROUND):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            self.megabytes.append(pages * resource.getpagesize() / 1e6)


def _peak_mb(num_clients: int, flags: dict[str, Any]) -> float:
    fit(pl.Callback(), {"data.dataset": "mnist", "data.num_clients": num_clients, "trainer.max_steps": 2, **flags})
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


def _round_in_floors(num_clients: int) -> float:
    """A round's time, in bare steps on 1,000 clients' samples that run between the rounds."""
    rounds_per_block = max(1, 3000 // num_clients)
    interleaver = Interleaver(bare_sgd_step(Case("", 1000).make_network(), 1000), rounds_per_block, blocks=3)
    flags = {"data.dataset": "mnist", "data.num_clients": num_clients, "trainer.val_check_interval": 1000}
    fit(Tick(interleaver), {**flags, "trainer.max_steps": interleaver.total_rounds})
    return interleaver.quartiles()[1]


def _resident_mb() -> list[float]:
    resident = _Resident()
    fit(resident, {"model.network.hidden_sizes": [], "trainer.max_steps": _LAST_ROUND})
    return resident.megabytes


def _in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), silence_frameworks) as pool:
        return pool.submit(function, *arguments).result()


def _median_s(function: Callable[[], object]) -> float:
    return median(timeit.repeat(function, number=1, repeat=5))


def _combiner_ms(rounds: int, clients: int, antennas: int) -> float:
    """For one round, when this many are planned at once."""
    draws = np.random.default_rng(0)
    estimates = draws.standard_normal((rounds, clients, antennas, 2)).view(complex)[..., 0]
    noise, csi = draws.random((2, rounds, clients))
    return 1e3 * _median_s(lambda: CSIAware().combine(estimates, noise**2.2, csi / clients)) / rounds


def _surface_ms(rounds: int) -> float:
    """CPU time for one round's paths and phases, when this many rounds are planned at once."""
    layer = AirComp(Channel(antennas=4, surface=Surface(32)), scheme=UniformForcing(), seed=0)
    layer.prepare(10, 1000)
    plan = layer.uplink.plan(range(rounds))
    times_s = timeit.repeat(lambda: layer.uplink.fade(plan), timer=time.process_time, number=1, repeat=25)
    return 1e3 * median(times_s) / rounds


def memory() -> Iterator[tuple[str, str]]:
    settings = {"": {}, ", 64 sub-channels": {"model.channel.subchannels": 64}}
    for name in ("TopK", "RandomK", "Quantize"):
        settings[f", `{name}`"] = {"model.transforms": name, "model.scheme": "Digital"}
    settings[", `EnergyDetection`"] = {"model.scheme": "EnergyDetection"}
    settings[", `Amplifier`"] = {"model.channel.impairments": "Amplifier"}
    for suffix, flags in settings.items():
        few, many = (_in_fresh_process(_peak_mb, count, flags) for count in (10, 10_000))
        yield (
            f"peak memory on full MNIST{suffix}",
            f"{few:,.0f} MB at K = 10, and {many / few:.2f} times that at K = 10,000",
        )
    # Every client's remainder is written to the last checkpoint, too.
    without, with_it = (
        _in_fresh_process(_peak_mb, 2000, TOP_K_WITH_FEEDBACK | {"model.error_feedback": each})
        for each in (False, True)
    )
    remainders_mb = 2000 * 199_210 * 4 / 1e6
    yield "error feedback at K = 2,000", f"{with_it - without:,.0f} MB more, for {remainders_mb:,.0f} MB of remainders"
    first, last = _in_fresh_process(_resident_mb)
    yield (
        f"resident memory of softmax regression, from round {_FIRST_ROUND:,} to {_LAST_ROUND:,}",
        f"{first:,.0f} to {last:,.0f} MB",
    )


def clients() -> Iterator[tuple[str, str]]:
    yield "a round at K = 10,000", f"{_round_in_floors(10_000) / _round_in_floors(1000):.1f} times one at K = 1,000"


def solvers() -> Iterator[tuple[str, str]]:
    snrs = theory.mean_snr(np.linspace(1, 500, 10_000), -40, 0.1, 2.2)
    yield (
        "`RegularizedInversion`'s design at K = 10,000",
        f"{_median_s(lambda: theory.design_regularized(0.9, snrs)):.2f} s",
    )
    yield "the `csi_aware` combiner at K = 10 with 8 antennas", f"{_combiner_ms(32, 10, 8):.2f} ms a round"
    yield "the `csi_aware` combiner at K = 1,000 with 64 antennas", f"{_combiner_ms(2, 1000, 64):.0f} ms a round"
    yield (
        "a `csi_aware` surface at K = 10, with 4 antennas and 32 elements",
        f"{_surface_ms(32):.1f} ms a round; {_surface_ms(1):.0f} ms if rounds are planned one by one",
    )
