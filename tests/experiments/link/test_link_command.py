"""What `link` reads, refuses and prints."""

import subprocess
import sys
from pathlib import Path

import pytest
from link_support import link
from support import CHECKOUT, refusal

from airfl_lightning.base.keys import flatten
from airfl_lightning.cli.main import main
from airfl_lightning.config.parser import run_cli
from airfl_lightning.experiments.link.fit_settings import TRAINING_KEYS
from airfl_lightning.experiments.link.settings import DEFAULT_DIMENSION, read_point


@pytest.mark.slow
def test_every_key_of_fit_has_the_same_default_or_is_known_to_be_for_training():
    of_fit, of_link = flatten(run_cli("fit").parse([])), read_point([]).settings
    for_the_radio = {key: value for key, value in of_fit.items() if not key.startswith(TRAINING_KEYS)}
    assert of_link == for_the_radio | {"rounds": 10_000, "dimension": DEFAULT_DIMENSION}
    assert DEFAULT_DIMENSION == 785 * 200 + 201 * 200 + 201 * 10


def test_a_config_of_fit_is_read_and_flags_override_it():
    result = link("--config", CHECKOUT / "configs" / "paper.yaml", "--model.channel.rho=0.7", "--rounds=20")
    assert result == link("--model.scheme.threshold=paper", "--model.channel.rho=0.7", "--rounds=20")
    assert result["threshold"] != link("--model.channel.rho=0.7", "--rounds=20")["threshold"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--config={model: {chanel: {rho: 0.5}}}"], "model.chanel"),
        (["--config={data: {num_client: 5}}"], "Did you mean data.num_clients?"),
        (["--config={data.weighting: samples}"], "--data.weighting equal"),
        (["--config={data: {partition: Natural}}"], "Add --data.num_clients"),
        (["--config={data.partition: {class_path: airfl_lightning.data.Natural}}"], "Add --data.num_clients"),
        (["--config={model.network: CNN}", "--model.power.convention=per_vector"], "Add --dimension"),
        (["--trainer.max_steps=5"], "--rounds"),
        (["--model.scheme=OneBitMajorityVote"], "Measure it with fit"),
        (["--model.scheme=Truncated"], "TruncatedInversion"),
        (["--model.scheme=null"], "must name a class"),
        (["--model.channel.antennas=4"], "UniformForcing"),
        (["--model.channel.rho", "1.5"], "model.channel.rho = 1.5"),
        (["--data.num_clients=0"], "data.num_clients = 0"),
        (["--data.clients_per_round=11"], "data.clients_per_round = 11"),
        (["--rounds=0"], "rounds = 0"),
        (["--rounds=many"], "a whole number"),
        (["--dimension=0"], "dimension = 0"),
        (["--seed_everything=-1"], "seed_everything = -1"),
        (["--out=here"], "link SWEEP.yaml --out DIR"),
        (["sweep.yaml"], "link SWEEP.yaml --out DIR"),
        (["missing.yaml", "--out=here"], "missing.yaml cannot be read"),
    ],
)
def test_bad_input_is_refused_by_name(flags, words, capsys):
    assert words in refusal(capsys, *flags, command="link")
    assert not list(Path().iterdir())


def test_the_flags_that_a_refusal_asks_for_settle_it():
    config = "--config={data: {partition: Natural, weighting: samples}, model.network: CNN}"
    flags = "--data.num_clients=3", "--rounds=1", "--model.scheme.threshold=0.2", "--dimension=50"
    per_vector = link(config, "--data.weighting=equal", "--model.power.convention=per_vector", *flags)
    assert per_vector["noise"] == pytest.approx(50 * link(*flags)["noise"])


def test_the_table_shows_the_numbers_and_the_bias(capsys):
    flags = ["--model.scheme=FullPower", "--data.num_clients=40", "--rounds=50"]
    result = link(*flags)
    assert main(["link", *flags]) == 0
    table = capsys.readouterr().out
    nearest = result["distances_m"].index(min(result["distances_m"]))
    assert f"{result['divergence']:#.4g} ({result['divergence_low']:#.4g} to " in table
    assert f"{result['mean_xi'][nearest] - 1:+.3f} ± " in table
    assert "fewer than 100 rounds" in table
    assert "12 of the 40 clients" in table
    assert "FullPower does not claim to be unbiased" in table


@pytest.mark.slow
def test_a_users_scheme_runs_in_a_sweep_and_lightning_is_never_imported():
    Path("mine.py").write_text(
        "from airfl_lightning.wireless import Precoding, Scheme\n"
        "class Silent(Scheme):\n"
        "    def precode(self, estimates, link):\n"
        "        return Precoding(0 * estimates, 0.0)\n"
    )
    Path("sweep.yaml").write_text("{method: grid, parameters: {data.num_clients: {values: [4, 8]}}}")
    Path("run.yaml").write_text("{trainer.callbacks: [EarlyStopping], model.scheme: mine.Silent, rounds: 3}")
    program = (
        "import sys; from airfl_lightning.cli.main import main\n"
        "assert main(['link', 'sweep.yaml', '--out=out', '--config=run.yaml']) == 0\n"
        "assert main(['link', '--model.scheme=Misspelt']) == 2\n"
        "assert not {'pytorch_lightning', 'lightning_fabric', 'lightning', 'wandb'} & sys.modules.keys()"
    )
    output = subprocess.run([sys.executable, "-c", program], stdout=subprocess.PIPE, text=True, check=True).stdout
    assert "0.2500 (" in output  # without an update the error is ‖g‖² = 1/K
    assert "0.1250 (" in output
