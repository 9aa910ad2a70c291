"""A whole round inside ``Trainer.fit``, as a multiple of one bare SGD step."""

import tempfile
from collections import defaultdict
from statistics import median
from typing import Any, NamedTuple

import pytorch_lightning as pl

from airfl_lightning import networks
from airfl_lightning.runs.fit import Run
from benchmarks.interleave import Interleaver, bare_sgd_step

_PASSES = 3
_BLOCKS_PER_PASS = 3


class Case(NamedTuple):
    network: str
    num_clients: int
    log_every: int
    rounds_per_block: int
    rivals: tuple[str, ...]


CASES = (
    Case("MLP", 10, 1, 100, ("factored", "vmap", "loop", "pfl")),
    Case("MLP", 100, 1, 10, ("factored", "vmap", "loop", "pfl")),
    Case("MLP", 1000, 1, 1, ("factored", "vmap", "loop")),
    Case("MLP", 100, 10, 10, ("factored", "vmap", "loop")),
    Case("CNN", 10, 1, 4, ("factored", "vmap", "loop")),
    Case("CNN", 100, 1, 1, ("factored", "vmap", "loop")),
)


class Tick(pl.Callback):
    def __init__(self, interleaver: Interleaver) -> None:
        self._interleaver = interleaver

    def on_train_batch_start(self, trainer: pl.Trainer, pl_module: Any, *args: Any) -> None:
        if self._interleaver.tick():
            pl_module.flush()  # now, so that the work of W&B's own process falls into our block


def make_network(name: str) -> networks.Network:
    return getattr(networks, name)().build((1, 28, 28), 10)


def _time(case: Case, contender: str) -> tuple[list[tuple[float, float]], str]:
    """Pairs of a round's and a floor step's seconds, and the engine that ran."""
    interleaver = Interleaver(
        bare_sgd_step(make_network(case.network), case.num_clients), case.rounds_per_block, _BLOCKS_PER_PASS
    )
    if contender == "pfl":
        from benchmarks.pfl_round import run_pfl

        run_pfl(make_network(case.network), case.num_clients, interleaver)
        return interleaver.samples_s, contender
    with tempfile.TemporaryDirectory() as folder:
        flags = {
            "run_dir": folder,
            "model.network": case.network,
            "model.gradients": contender,
            "data.num_clients": case.num_clients,
            "trainer.accelerator": "cpu",
            "trainer.log_every_n_steps": case.log_every,
            "trainer.max_steps": interleaver.total_rounds,
            "trainer.val_check_interval": interleaver.total_rounds,
            "trainer.enable_progress_bar": "false",
            "wandb.mode": "offline",
        }
        run = Run([f"--{key}={value}" for key, value in flags.items()])
        run.trainer.callbacks.insert(0, Tick(interleaver))
        return interleaver.samples_s, run.execute().summary["engine"]


def main() -> None:
    print("| case | floor, ms | `auto` | `factored` | `vmap` | `loop` | pfl | `auto` ÷ best | pfl ÷ `auto` |")
    print("| --- " * 9 + "|")
    for case in CASES:
        samples_s, engines = defaultdict(list), {}
        for _ in range(_PASSES):
            for contender in ("auto", *case.rivals):
                pairs, engines[contender] = _time(case, contender)
                samples_s[contender] += pairs
        ratios = {name: median(ours / floor for ours, floor in pairs) for name, pairs in samples_s.items()}
        best = min(ratios[name] for name in case.rivals if name != "pfl")
        cells = [
            f"{case.network}, K = {case.num_clients:,}" + (", every tenth logged" if case.log_every > 1 else ""),
            f"{1e3 * median(floor for _, floor in samples_s['auto']):.1f}",
            f"{ratios['auto']:.2f} ({engines['auto']})",
            *(f"{ratios[name]:.2f}" if name in ratios else "" for name in ("factored", "vmap", "loop", "pfl")),
            f"{ratios['auto'] / best:.2f}",
            f"{ratios['pfl'] / ratios['auto']:.1f}" if "pfl" in ratios else "",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
