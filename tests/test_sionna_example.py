"""The example that records a 3GPP channel, run with the real Sionna."""

import importlib.util
import math
import runpy
import sys

import numpy as np
import pytest
from scipy.special import j0
from support import CHECKOUT, fit, metrics

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="needs the extra: pip install -e '.[sionna]'"),
]


@pytest.fixture
def record(monkeypatch):
    def run(path, **options):
        monkeypatch.setattr(sys, "argv", ["example", path, *(f"--{name}={value}" for name, value in options.items())])
        runpy.run_path(str(CHECKOUT / "examples" / "sionna_channel.py"), run_name="__main__")
        return np.load(path)["true"]

    return run


@pytest.mark.parametrize(
    ("model", "antennas", "scheme"), [("CDL-C", 1, "TruncatedInversion"), ("CDL-D", 4, "UniformForcing")]
)
def test_fit_trains_on_the_file_with_the_flags_that_the_script_prints(record, tiny, capsys, model, antennas, scheme):
    fading = record("channel.npz", model=model, rounds=40, clients=7, subchannels=3, antennas=antennas)
    assert fading.shape == (40, 7, 3, antennas)
    flags = capsys.readouterr().out.partition("Use it with: ")[2].split()
    rows = metrics(fit("run", *tiny, *flags, f"--model.scheme={scheme}", "--trainer.max_steps=100"))
    assert rows[-1]["val/accuracy"] > 0.6  # of three classes
    assert rows[-1]["divergence/measured"] > 0
    assert rows[-1].get("divergence/expected") is None


def test_each_axis_varies_as_its_physics_says(record):
    from sionna.phy.channel.tr38901 import TDL

    fading = record("tdl.npz", model="TDL-A", rounds=50, clients=200, subchannels=4, antennas=2, round_s=0.005)

    def assert_correlation(one, other, expected):
        per_client = (one * other.conj()).mean(axis=(0, 2, 3))
        assert abs(per_client.mean() - expected) < 4 * per_client.std() / math.sqrt(len(per_client))

    profile = TDL("A", 300e-9, 3.5e9)
    at_5_mhz = (profile.mean_powers.numpy() * np.exp(-2j * np.pi * 5e6 * profile.delays.numpy())).sum()
    assert_correlation(fading[1:], fading[:-1], j0(2 * np.pi * 3 * 3.5e9 / 299_792_458 * 0.005))
    assert_correlation(fading[:, 1:], fading[:, :-1], 0)
    assert_correlation(fading[:, 100:], fading[:, :100], 0)  # made in separate calls of Sionna
    assert_correlation(fading[:, :, 1:], fading[:, :, :-1], at_5_mhz)
    assert_correlation(fading[..., 1:], fading[..., :-1], 0)


def test_under_cdl_clients_move_along_the_ground(record):
    fading = record("cdl.npz", model="CDL-C", rounds=2, clients=1500, round_s=1e-4)[:, :, 0, 0]
    # The squared Doppler spread over f_D² is the power-weighted mean of sin²(zenith)/2, from TR 38.901's table 7.7.1-3.
    # Directions in space would give about 0.5².
    changes = np.abs((fading[1] - fading[0]) / (2 * np.pi * 3 * 3.5e9 / 299_792_458 * 1e-4)) ** 2
    residuals = changes - 0.67**2 * np.abs(fading[0]) ** 2
    assert abs(residuals.mean()) < 4 * residuals.std() / math.sqrt(len(residuals)) < 0.1


@pytest.mark.parametrize("model", ["CDL-D", "CDL-E", "TDL-D"])
def test_each_client_has_a_line_of_sight_with_a_phase_of_its_own(record, model):
    fading = record("sight.npz", model=model, rounds=1, clients=200)
    assert abs(fading.mean()) < 4 / math.sqrt(200)
    assert np.abs(fading).std() < 0.3  # Rayleigh fading has 0.46


def test_the_seed_decides_the_file_and_no_file_is_overwritten(record, capsys):
    first, again, other = (record(f"{index}.npz", rounds=3, seed=seed) for index, seed in enumerate((1, 1, 2)))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)
    for path, options, refusal in (("0.npz", {}, "must be a new file"), ("3.npz", {"round_s": 0}, "--round_s 0")):
        with pytest.raises(SystemExit):
            record(path, **options)
        assert refusal in capsys.readouterr().err
    assert np.array_equal(np.load("0.npz")["true"], first)
