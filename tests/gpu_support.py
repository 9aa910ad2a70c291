"""The CPU in the place of a GPU, as far as the receiver's noise goes."""

from contextlib import contextmanager
from unittest import mock

import torch

from airfl_lightning.wireless.uplinks.base import Uplink


@contextmanager
def noise_as_on_a_gpu():
    """Uplinks take the CPU for a GPU. So torch's generator draws their noise, and runs record it as cuda's."""
    noise_device = Uplink.noise_device
    with mock.patch.object(Uplink, "noise_device", lambda uplink, _: noise_device(uplink, torch.device("cuda"))):
        yield
