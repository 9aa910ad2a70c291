"""Prints the tables of docs/performance.md, or those of their rows that are named."""

import argparse
import os
import platform

import torch

from airfl_lightning.config.parser import silence_frameworks
from benchmarks import scale, speed, trials
from benchmarks.cases import CASES

MEASURES = {"memory": scale.memory, "clients": scale.clients, "solvers": scale.solvers, "trials": trials.overhead}
NAMES = {"speed": list(CASES), "scale": list(MEASURES)} | {name: [name] for name in (*CASES, *MEASURES)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", default=["speed", "scale"], help=", ".join(NAMES))
    parser.add_argument("--blocks", type=int, default=5, help="timed blocks in each run")
    parser.add_argument("--runs", type=int, default=3, help="runs of auto, of which the median counts")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(NAMES)}")
    if min(options.blocks, options.runs) < 1:
        parser.error("--blocks and --runs must be at least 1")
    names = [name for given in options.names for name in NAMES[given]]

    os.environ |= {"OMP_NUM_THREADS": "2", "WANDB_ERROR_REPORTING": "false"}  # for the processes that we start
    torch.set_num_threads(2)
    silence_frameworks()
    print(f"{platform.machine()}, {os.cpu_count()} cores, 2 threads, torch {torch.__version__}\n")
    if cases := [name for name in names if name in CASES]:
        speed.main(cases, options.blocks, options.runs)
    if measures := [name for name in names if name in MEASURES]:
        print("\n| measure | name | result |\n| --- | --- | --- |")
        for name in measures:
            for title, result in MEASURES[name]():
                print(f"| {title} | `{name}` | {result} |", flush=True)
