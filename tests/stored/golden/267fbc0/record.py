"""How the files beside this one were made: run from here, with release 267fbc0 first on the path, and then tests/.

Never run it with newer code. `test_golden.py` holds every later release to what it recorded.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

from golden_classes import ending_of, train_with_own_trainer, write_table
from support import fit, metrics, summary, weights, write_tiny_npz

from airfl_lightning.cli.main import main

BASE = json.loads(Path("../edc662c/runs.json").read_text())["TruncatedInversion"]["flags"][:-1]
ANTENNAS = ["--model.scheme=UniformForcing", "--model.channel.antennas=3"]
BLIND = ["--model.scheme=BlindCombining", "--model.channel.antennas=4"]
WEIGHTS = ["--data.partition=Dirichlet", "--data.weighting=samples"]
SAMPLING = [*WEIGHTS, "--data.clients_per_round=3"]
LOCAL = ["--model.local_steps=2"]
BLOCKS = ["--model.channel.subchannels=3"]
SLOW = ["--model.channel.fading.round_correlation=0.7"]
PHASE = ["--model.channel.phase_error_deg=15"]
RICIAN = ["--model.channel.fading=Rician", "--model.channel.fading.k_factor_db=3"]
PILOTS = ["--model.channel.rho=Pilots", "--model.channel.rho.speed_m_s=5"]
MEAN_POWER = ["--model.power.mean_w=0.005"]
CLIPPED = ["--model.power.gradient_bound=0.9"]
BUDGET = ["--trainer.callbacks+=ErrorBudgetMonitor"]
BATCH_NORM = ["--model.network=own_classes.Small", "--model.network.middle=batch_norm"]
RESNET = ["--model.network=ResNet", "--model.network.depth=8", "--model.network.width=1"]
REGRESSION = ["--data.dataset=table.csv", "--data.client_column=site", "--data.partition=Natural"]
REGRESSION += ["--data.num_clients=4", "--model.task=Regression"]
CROP = ["--data.augmentation=CropAndFlip", "--data.augmentation.padding=1"]
RANDOM = ["--model.scheme=golden_classes.RandomMask"]
WIRED = ["--model.scheme=golden_classes.LossyWire"]
RADIO = ["--trainer.callbacks+=RadioMonitor", "--trainer.callbacks.symbol_time_s=2e-3", "--trainer.log_every_n_steps=2"]
OTHER_SCHEMES = (
    "RegularizedInversion",
    "FullPower",
    "MSEOptimal",
    "ActiveCountInversion",
    "OneBitMajorityVote",
    "Ideal",
)
CASES = {
    "antennas": ANTENNAS,
    "antennas, max-min": [*ANTENNAS, "--model.scheme.combiner=max_min"],
    "antennas, threshold, sampling": [*ANTENNAS, "--model.scheme.threshold=0.6", *SAMPLING, *BLOCKS, *RICIAN, *BUDGET],
    "blind": BLIND,
    "blind, sampling, mean power": [*BLIND, *SAMPLING, *MEAN_POWER, *BUDGET],
    "weights": WEIGHTS,
    "sampling": SAMPLING,
    "sampling, local steps": [*SAMPLING, *LOCAL],
    "sampling, sub-channels": [*SAMPLING, *BLOCKS, *CLIPPED],
    "sampling, slow fading": [*SAMPLING, *SLOW],
    "sampling, phase error": [*SAMPLING, *PHASE],
    **{f"sampling, {name}": [*SAMPLING, f"--model.scheme={name}"] for name in OTHER_SCHEMES},
    "pilots": PILOTS,
    "a rho for each, and another assumed": [
        "--model.channel.rho=[0.5,0.6,0.7,0.8,1]",
        "--model.channel.assumed_rho=0.9",
    ],
    "Rician": RICIAN,
    "Rician, RegularizedInversion": [*RICIAN, *PILOTS, "--model.scheme=RegularizedInversion"],
    "slow fading": SLOW,
    "mean power": MEAN_POWER,
    "mean power, RegularizedInversion": [*MEAN_POWER, "--model.scheme=RegularizedInversion"],
    **{f"BatchNorm, {name}": [*BATCH_NORM, f"--model.gradients={name}"] for name in ("auto", "vmap", "loop")},
    "BatchNorm, sampling, local steps": [*BATCH_NORM, *SAMPLING, *LOCAL],
    "ResNet": RESNET,
    "regression": [*REGRESSION, "--data.weighting=samples"],
    "regression, Theorem 2": [
        *REGRESSION,
        "--model.network.hidden_sizes=[]",
        "--trainer.callbacks+=ConvergenceMonitor",
    ],
    "augmentation": CROP,
    "augmentation, sampling, local steps": [*CROP, *SAMPLING, *LOCAL],
    "frozen layers": [*BATCH_NORM, "--model.frozen=['1','2']"],
    "error budget": [*BUDGET, *BLOCKS, *PHASE, *CLIPPED],
    "error budget, sampling, local steps": [*BUDGET, *SAMPLING, *LOCAL],
    "own random encoding": RANDOM,
    "own random encoding, sampling": [*RANDOM, *SAMPLING, *LOCAL, *BLOCKS, *CLIPPED],
    "own wire": WIRED,
    "own wire, sampling": [*WIRED, *SAMPLING, *CLIPPED, *BUDGET],
    "own wire, encoding": ["--model.scheme=golden_classes.WiredSigns"],
    "run-sampling": [*SAMPLING, *SLOW, *RADIO, *BUDGET, "--trainer.val_check_interval=2"],
    "run-frozen": [*BATCH_NORM, "--model.frozen=['1']", *CROP, "--model.optimizer=torch.optim.Adam"],
}
STOPPED_AFTER = {"run-sampling": 4, "run-frozen": 3}


def outcome(run, flags):
    return {"flags": flags, "metrics": metrics(run), "weights": weights(run).tolist(), "summary": summary(run)}


if __name__ == "__main__":
    here = Path.cwd()
    os.chdir(tempfile.mkdtemp())
    write_tiny_npz("tiny.npz")
    write_table(Path("table.csv"))
    runs = {name: outcome(fit(f"cases/{name}", *BASE, *flags), BASE + flags) for name, flags in CASES.items()}
    lines = [f"{json.dumps(name)}: {json.dumps(run)}" for name, run in runs.items()]
    (here / "runs.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    for name, rounds in STOPPED_AFTER.items():
        fit(name, *BASE, *CASES[name], f"--trainer.max_steps={rounds}")
    shutil.copy(here / "sweep.yaml", ".")
    assert main(["sweep", "sweep.yaml", "--out=sweep", "--workers=1"]) == 0
    for folder in (*STOPPED_AFTER, "sweep"):
        shutil.copytree(folder, here / folder, ignore=shutil.ignore_patterns(".*"))
    for path in here.glob("sweep/*/config.yaml"):
        path.write_text(path.read_text().replace(f"{Path.cwd()}/", ""))
    for path in here.glob("sweep/*/checkpoints"):  # they name the folder that they were written in
        shutil.rmtree(path)

    train_with_own_trainer(3).save_checkpoint(here / "own-trainer.ckpt")
    trainer = train_with_own_trainer(6)
    ending = ending_of(trainer) | {"threshold": trainer.lightning_module.aircomp.scheme.threshold}
    (here / "own-trainer.json").write_text(json.dumps(ending) + "\n")
