"""Each client's own stream of random numbers, within a pass that serves several clients."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from airfl_lightning.base.randomness import seed_device
from airfl_lightning.gradients.refusal import InexactError

STRAY_DRAW = "it draws random numbers other than the masks of a Dropout layer"


class ClientStreams:
    """Lends torch's generator to one client after another, so that each draws what it would draw alone.

    Args:
        seeds: One for each client.
    """

    def __init__(self, seeds: list[int], device: torch.device) -> None:
        self._seeds = seeds
        self._seed: Callable[[int], object]
        if device.type == "cpu":
            own = torch.default_generator
            self._seed, self._state, self._restore = own.manual_seed, own.get_state, own.set_state
        else:
            module = torch.get_device_module(device)
            self._seed, self._state = partial(seed_device, device), partial(module.get_rng_state, device)
            self._restore = partial(module.set_rng_state, device=device)
        self._states: dict[int, Tensor] = {}
        self._idle = self._state()

    def for_each(self, draw: Callable[[Tensor], object], tensors: Tensor) -> None:
        """Call ``draw`` on each client's part of ``tensors`` [C, ...], under that client's stream."""
        before = self._state()
        for client, tensor in enumerate(tensors):
            if client in self._states:
                self._restore(self._states[client])
            else:
                self._seed(self._seeds[client])
            draw(tensor)
            self._states[client] = self._state()
        self._restore(before)

    def check_idle(self) -> None:
        """Raise an error if a random number was drawn outside ``for_each``.

        Such a number would depend on which clients share the chunk.
        """
        if not torch.equal(self._state(), self._idle):
            raise InexactError(STRAY_DRAW)
