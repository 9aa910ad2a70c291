"""A whole round inside ``Trainer.fit``, as a multiple of one bare SGD step."""

import tempfile
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from statistics import median
from typing import Any
from unittest import mock

import pytorch_lightning as pl
import torch

from airfl_lightning.gradients import products
from airfl_lightning.runs.fit import FitCommand
from benchmarks.by_hand import run_by_hand
from benchmarks.cases import CASES, Case
from benchmarks.interleave import CPU, Interleaver

_RIVALS = {"by hand": "by hand", "factored": "`factored`", "vmap": "`vmap`", "loop": "`loop`", "pfl": "pfl"}


class Tick(pl.Callback):
    def __init__(self, interleaver: Interleaver) -> None:
        self._interleaver = interleaver

    def on_train_batch_start(self, trainer: pl.Trainer, pl_module: Any, *args: Any) -> None:
        if self._interleaver.tick():
            pl_module.flush()  # now, so that the work of W&B's own process falls into our block


def fit(
    callback: pl.Callback, flags: dict[str, Any], device: torch.device = CPU, amd_kernel: bool = False
) -> dict[str, Any]:
    """The summary of a run with offline W&B.

    The fast path's kernel for AMD's processors is off unless it is asked for, because the floor and the rivals lack it.
    """
    placement = {"trainer.accelerator": device.type, "trainer.devices": 1 if device == CPU else [device.index or 0]}
    flags = {"trainer.enable_progress_bar": "false", "wandb.mode": "offline", **placement, **flags}
    kernel = products.prove_onednn if amd_kernel else lambda: False
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(products, "prove_onednn", kernel):
        run = FitCommand([f"--{key}={value}" for key, value in {"run_dir": folder, **flags}.items()])
        run.trainer.callbacks.insert(0, callback)
        outcome = run.execute()
    if outcome.status != "finished":
        raise RuntimeError(f"The run with {flags} ended as {outcome.status}")
    return outcome.summary


def time_case(
    case: Case, contender: str, blocks: int, device: torch.device = CPU, amd_kernel: bool = False
) -> tuple[Interleaver, str]:
    """The timings, and what ran: for ``auto``, the engine that it chose."""
    rounds_per_block = case.rounds_per_block or max(1, 500 // (case.clients * case.local_steps))
    blocks = min(blocks, case.blocks or blocks)
    interleaver = Interleaver(case.floor(device), rounds_per_block, blocks, case.local_steps, device)
    if contender == "pfl":
        from benchmarks.pfl_round import run_pfl

        run_pfl(case, interleaver)
    elif contender == "by hand":
        run_by_hand(case, interleaver)
    else:
        length = dict.fromkeys(("trainer.max_steps", "trainer.val_check_interval"), interleaver.total_rounds)
        flags = {**case.fit_flags(), **length, "model.gradients": contender}
        contender = fit(Tick(interleaver), flags, device, amd_kernel)["engine"]
    return interleaver, contender


def amd_gain() -> Iterator[tuple[str, str]]:
    result = "none on this processor"
    if products.prove_onednn():
        runs = [[time_case(CASES["k100"], "auto", 5, CPU, is_on)[0] for is_on in (True, False)] for _ in range(3)]
        on, off = (median(run.quartiles()[1] for run in side) for side in zip(*runs, strict=True))
        result = f"{on:.2f} floors with it, and {off:.2f} without"
    yield "the gain from the kernel for AMD with AVX-512, at K = 100", result


def main(names: Sequence[str], blocks: int, runs: int, device: torch.device) -> None:
    """``auto`` and the round by hand get several runs. The other rivals are far behind, and get one."""
    print(f"| case | name | floor, ms | `auto` | its runs | its engine | {' | '.join(_RIVALS.values())} |")
    print("| --- " * (6 + len(_RIVALS)) + "|")
    ratios = {}
    for name in names:
        case = CASES[name]
        timings, engines = zip(*(time_case(case, "auto", blocks, device) for _ in range(runs)), strict=True)
        of_runs = [each.quartiles()[1] for each in timings]
        low, ratios[name], high, engine = min(of_runs), median(of_runs), max(of_runs), engines[0]
        floor_ms = 1e3 * median(floor for each in timings for _, floor in each.samples_s)
        cells = [
            case.title,
            f"`{name}`",
            f"{floor_ms:.1f}",
            f"**{ratios[name]:.2f}**",
            f"{low:.2f} to {high:.2f}",
            f"`{engine}`",
        ]
        for rival in _RIVALS:
            if rival not in case.rivals:
                cells.append("")
            elif rival == "pfl" and find_spec("pfl") is None:
                cells.append("not installed")
            else:
                timings = [time_case(case, rival, blocks, device)[0] for _ in range(runs if rival == "by hand" else 1)]
                cells.append(f"{median(each.quartiles()[1] for each in timings):.2f}")
        print(f"| {' | '.join(cells)} |", flush=True)
    if {"k50", "of10000"} <= ratios.keys():
        print(f"\nA round of 50 of 10,000 clients takes {ratios['of10000'] / ratios['k50']:.2f} times one of K = 50.")
