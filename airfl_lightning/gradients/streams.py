"""Each client's own stream of random numbers, within a pass that serves several clients."""

from collections.abc import Callable

import torch
from torch import Tensor

from airfl_lightning.gradients.refusal import InexactError

STRAY_DRAW = "it draws random numbers other than the masks of a Dropout layer"


class ClientStreams:
    """Lends torch's generator to one client after another, so that each draws what it would draw alone.

    Args:
        seeds: One for each client.
    """

    def __init__(self, seeds: list[int], device: torch.device) -> None:
        self._seeds = seeds
        self._device = device
        self._states: dict[int, Tensor] = {}
        self._idle = self._state()

    def for_each(self, draw: Callable[[Tensor], object], tensors: Tensor) -> None:
        """Call ``draw`` on each client's part of ``tensors`` [C, ...], under that client's stream."""
        before = self._state()
        for client, tensor in enumerate(tensors):
            if client in self._states:
                self._restore(self._states[client])
            elif self._device.type == "cpu":
                torch.default_generator.manual_seed(self._seeds[client])
            else:
                torch.get_device_module(self._device).manual_seed(self._seeds[client])
            draw(tensor)
            self._states[client] = self._state()
        self._restore(before)

    def check_idle(self) -> None:
        """A number drawn outside ``for_each`` would depend on which clients share the chunk."""
        if not torch.equal(self._state(), self._idle):
            raise InexactError(STRAY_DRAW)

    def _state(self) -> Tensor:
        if self._device.type == "cpu":
            return torch.get_rng_state()
        return torch.get_device_module(self._device).get_rng_state(self._device)

    def _restore(self, state: Tensor) -> None:
        if self._device.type == "cpu":
            torch.set_rng_state(state)
        else:
            torch.get_device_module(self._device).set_rng_state(state, self._device)
