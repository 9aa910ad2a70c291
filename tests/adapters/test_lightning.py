"""These fail when Lightning or argparse moves a private name that we use."""

from datetime import timedelta

from pytorch_lightning import callbacks
from support import make_trainer

from airfl_lightning.adapters import lightning
from airfl_lightning.adapters.argparse import ArgumentParser
from airfl_lightning.module import AirFLModule


def test_the_loops_counters_are_set():
    trainer = make_trainer()
    trainer.strategy.connect(AirFLModule())
    assert trainer.fit_loop.epoch_loop._batches_that_stepped == 0
    lightning.continue_after(trainer, 7)
    assert trainer.global_step == trainer.fit_loop.epoch_loop.total_batch_idx + 1 == 7


def test_the_strategy_tells_how_it_starts_and_whether_it_syncs():
    assert lightning.start_method(make_trainer(strategy="ddp_spawn", devices=2)) == "spawn"
    assert lightning.syncs_batch_norm(make_trainer(strategy="ddp", devices=2, sync_batchnorm=True))
    assert not lightning.syncs_batch_norm(make_trainer())
    assert not lightning.is_compiled(AirFLModule())


def test_callbacks_tell_their_triggers():
    minute = timedelta(minutes=1)
    assert lightning.triggers(callbacks.ModelCheckpoint(every_n_train_steps=3))["every_n_train_steps"] == 3
    assert lightning.triggers(callbacks.ModelCheckpoint(train_time_interval=minute))["train_time_interval"] == minute
    assert lightning.triggers(callbacks.EarlyStopping("a", check_on_train_epoch_end=True))["check_on_train_epoch_end"]
    assert lightning.triggers(callbacks.Timer(interval="epoch"))["interval"] == "epoch"


def test_argparse_lists_its_flags_and_reads_a_negative_exponent():
    parser = ArgumentParser(add_help=False)
    parser.add_argument("--noise_dbm", type=float)
    assert (parser.flags, parser.parse_args(["--noise_dbm", "-1e2"]).noise_dbm) == (["--noise_dbm"], -100)
