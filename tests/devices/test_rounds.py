"""Every stage on the stand-in: it gives the CPU's numbers, and a round waits for it only where that is stated."""

import pytest
import torch
from devices.rounds import train
from devices.settings import SETTINGS

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", SETTINGS)
def test_a_run_has_the_cpus_numbers_and_the_stated_waits(name, tiny_npz, with_stand_in):
    setting = SETTINGS[name]
    ours, cpus = with_stand_in(train, setting, tiny_npz), train(setting, tiny_npz, on_stand_in=False)
    assert ours.engine == cpus.engine
    assert ours.rows[-1]["val/loss"] > 0
    assert ours.rows == [pytest.approx(row, rel=1e-9, abs=1e-25) for row in cpus.rows]
    torch.testing.assert_close(ours.weights, cpus.weights, rtol=1e-9, atol=1e-11)
    assert all(counts.kernels.total() > 20 for counts in ours.counts)
    assert ours.waits() == [setting.waits] * 3, [counts.waits for counts in ours.counts]
