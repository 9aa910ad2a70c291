"""python -m benchmarks [speed] [scale] [trials]"""

import argparse
import importlib
import os
import platform

import torch

from airfl_lightning.config.parser import silence_frameworks

PARTS = ("speed", "scale", "trials")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parts = parser.parse_args().parts
    if unknown := set(parts) - set(PARTS):
        parser.error(f"{', '.join(unknown)}: choose from {', '.join(PARTS)}")
    os.environ |= {"OMP_NUM_THREADS": "2", "WANDB_ERROR_REPORTING": "false"}  # for the processes that we start
    torch.set_num_threads(2)
    silence_frameworks()
    print(f"{platform.machine()}, {os.cpu_count()} cores, 2 threads, torch {torch.__version__}\n")
    for part in parts:
        importlib.import_module(f"benchmarks.{part}").main()
        print(flush=True)
