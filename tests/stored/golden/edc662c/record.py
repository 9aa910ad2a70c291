"""How the files beside this one were made: run from here, with release 0.1.0 (edc662c) first on the path.

Never run it with newer code. `test_golden.py` holds every later release to what it recorded.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import pytorch_lightning as pl
from support import SCHEMES, fit, metrics, summary, weights, write_tiny_npz

from airfl_lightning.cli.main import main
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP
from airfl_lightning.wireless import Channel, TruncatedInversion

BASE = [
    "--data.dataset=tiny.npz",
    "--data.num_clients=5",
    "--data.batch_size=4",
    "--model.network.hidden_sizes=[3]",
    "--model.learning_rate=0.05",
    "--model.channel.rho=0.8",
    "--seed_everything=7",
    "--trainer.max_steps=6",
    "--trainer.val_check_interval=3",
    "--trainer.precision=64-true",
    "--trainer.accelerator=cpu",
    "--trainer.enable_progress_bar=false",
    "--wandb.mode=disabled",
]
SMALL = ["--model.network=own_classes.Small"]
DROPOUT = [*SMALL, "--model.network.middle=dropout"]
CLIPPED = ["--model.power.gradient_bound=0.9"]
ADAM = ["--model.optimizer=torch.optim.Adam", "--model.lr_scheduler=StepLR", "--model.lr_scheduler.step_size=2"]
MONITOR = ["--trainer.callbacks+=ConvergenceMonitor", "--trainer.callbacks.every_n_rounds=1"]
CASES = {
    **{name: [f"--model.scheme={name}"] for name in SCHEMES},
    **{
        f"{name}, sub-channels, clipping": [f"--model.scheme={name}", "--model.channel.subchannels=3", *CLIPPED]
        for name in SCHEMES
    },
    **{f"{name}, clipping": [f"--model.gradients={name}", *CLIPPED] for name in ("factored", "vmap", "loop")},
    **{f"{name}, dropout": [f"--model.gradients={name}", *DROPOUT] for name in ("auto", "factored", "vmap")},
    **{f"{name}, local steps": [f"--model.gradients={name}", "--model.local_steps=3"] for name in ("auto", "loop")},
    "dropout, local steps": [*DROPOUT, "--model.local_steps=2"],
    "sub-channels": ["--model.channel.subchannels=7"],
    "batch statistics": [*SMALL, "--model.network.middle=batch_statistics"],
    "CNN": ["--model.network=CNN", "--model.network.channels=[2]", "--model.network.hidden_sizes=[]"],
    "Dirichlet, Adam": ["--data.partition=Dirichlet", *ADAM],
    "IID, the paper's rule": ["--data.partition=IID", "--model.scheme.threshold=paper", *MONITOR],
    "per vector": ["--model.power.convention=per_vector", "--model.channel.noise_dbm=-60", "--model.channel.rho=1"],
}
STATEFUL = [*BASE, *DROPOUT, *ADAM, *MONITOR, "--model.local_steps=2"]


def outcome(run, flags):
    return {"flags": flags, "metrics": metrics(run), "weights": weights(run).tolist(), "summary": summary(run)}


if __name__ == "__main__":
    here = Path.cwd()
    os.chdir(tempfile.mkdtemp())
    write_tiny_npz("tiny.npz")
    runs = {name: outcome(fit(f"cases/{name}", *BASE, *flags), BASE + flags) for name, flags in CASES.items()}
    runs["stateful"] = outcome(fit("straight", *STATEFUL), STATEFUL)
    lines = [f"{json.dumps(name)}: {json.dumps(run)}" for name, run in runs.items()]
    (here / "runs.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    # The first half of the stateful run, a sweep of two seeds, and a checkpoint from a user's own Trainer.
    fit("run", *STATEFUL, "--trainer.max_steps=3")
    shutil.copy(here / "sweep.yaml", ".")
    assert main(["sweep", "sweep.yaml", "--out=sweep", "--workers=1"]) == 0
    for folder in ("run", "sweep"):
        shutil.copytree(folder, here / folder, ignore=shutil.ignore_patterns(".*"))
    for path in here.glob("sweep/*/config.yaml"):
        path.write_text(path.read_text().replace(f"{Path.cwd()}/", ""))
    for path in here.glob("sweep/*/checkpoints"):  # they name the folder that they were written in
        shutil.rmtree(path)
    module = AirFLModule(MLP([3]), Channel(rho=0.8), scheme=TruncatedInversion("optimal"), learning_rate=0.05, seed=7)
    options = {"logger": False, "enable_checkpointing": False, "precision": "64-true", "accelerator": "cpu"}
    trainer = pl.Trainer(max_steps=3, **options)
    trainer.fit(module, FederatedDataModule("tiny.npz", num_clients=5, batch_size=4, seed=7))
    trainer.save_checkpoint(here / "own-trainer.ckpt")
