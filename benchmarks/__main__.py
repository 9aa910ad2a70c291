"""Prints the tables of docs/performance.md, or those of their rows that are named."""

import argparse
import os
import platform

import torch

from airfl_lightning.config.parser import silence_frameworks
from benchmarks import scale, speed, trials
from benchmarks.cases import CASES

MEASURES = {
    "memory": scale.memory,
    "clients": scale.clients,
    "solvers": scale.solvers,
    "trials": trials.overhead,
    "amd": speed.amd_gain,
}
NAMES = {"speed": list(CASES), "scale": list(MEASURES)} | {name: [name] for name in (*CASES, *MEASURES)}
DEVICES = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))] + [
    "cuda"
] * torch.cuda.is_available()

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", default=["speed", "scale"], help=", ".join(NAMES))
    parser.add_argument("--blocks", type=int, default=5, help="timed blocks in each run")
    parser.add_argument("--runs", type=int, default=3, help="runs of auto and by hand, of which the median counts")
    parser.add_argument("--device", default="cpu", choices=DEVICES, help="where the rows of `speed` run")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(NAMES)}")
    if min(options.blocks, options.runs) < 1:
        parser.error("--blocks and --runs must be at least 1")
    names = [name for given in options.names for name in NAMES[given]]

    os.environ |= {"OMP_NUM_THREADS": "2", "WANDB_ERROR_REPORTING": "false"}  # for the processes that we start
    torch.set_num_threads(2)
    silence_frameworks()
    device = torch.device(options.device)
    where = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    print(f"{where}, {os.cpu_count()} cores, 2 threads, torch {torch.__version__}\n")
    if cases := [name for name in names if name in CASES]:
        speed.main(cases, options.blocks, options.runs, device)
    if measures := [name for name in names if name in MEASURES]:
        print("\n| measure, on the CPU | name | result |\n| --- | --- | --- |")
        for name in measures:
            for title, result in MEASURES[name]():
                print(f"| {title} | `{name}` | {result} |", flush=True)
