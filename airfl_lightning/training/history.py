"""What a run's rounds leave behind besides the weights: the ledger, and what the clients remember."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from airfl_lightning.training.ranks import Ranks
from airfl_lightning.transforms.chain import Chain, ChainState
from airfl_lightning.wireless.ledger import Ledger
from airfl_lightning.wireless.uplinks import Uplink


class History:
    """It lasts from one ``fit`` to the next as long as the Trainer's rounds go on, and checkpoints hold it."""

    def __init__(self) -> None:
        self.ledger: Ledger | None = None
        self._chain: Chain | None = None
        self._loaded: ChainState | None = None

    def load(self, checkpoint: Mapping[str, Any], uplink: Uplink) -> None:
        self.ledger = Ledger.resumed(uplink, checkpoint.get("ledger"), checkpoint["global_step"])
        self._loaded = checkpoint.get("transforms")

    def start(self, rounds_done: int, chain: Chain, uplink: Uplink, ranks: Ranks, like: Tensor) -> Ledger:
        """Give the chain its clients' state, on the device of ``like``."""
        state = (self._loaded or chain.state()) if rounds_done else None
        chain.restore(state, ranks.share_of(uplink.link.num_clients), like)
        self._chain, self._loaded = chain, None
        self.ledger = _continued(self.ledger, uplink, rounds_done) if self.ledger and rounds_done else Ledger(uplink)
        return self.ledger

    def entries(self, ranks: Ranks, is_resumable: bool) -> dict[str, Any]:
        """For a checkpoint. Every process must ask, since each holds its own clients' state."""
        entries: dict[str, Any] = {"ledger": self.ledger.state()} if self.ledger else {}
        if self._chain and self._chain.runners and is_resumable:
            state = self._chain.state()
            entries["transforms"] = state | {"clients": ranks.merge_on_first(state["clients"])}
        return entries


def _continued(earlier: Ledger, uplink: Uplink, rounds_done: int) -> Ledger:
    """The clock runs on. With another number of clients, their own totals start anew."""
    if len(earlier.rounds()) == uplink.link.num_clients:
        return Ledger.resumed(uplink, earlier.state(), rounds_done)
    ledger = Ledger(uplink)
    ledger.channel_uses = earlier.channel_uses
    return ledger
