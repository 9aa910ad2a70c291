"""One mask for all clients, which the server's past updates decide. It shortens an analog round.

python -m airfl_lightning fit --model.transforms examples.age_mask.AgeMask --model.error_feedback true
"""

import torch

from airfl_lightning.transforms import Transform


class AgeMask(Transform):
    """Send the entries that were largest when they were last sent, and those that have waited longest.

    It must come first in the list, because it reads the server's update entry by entry.

    Args:
        share: The share of the entries that are sent.
        oldest: The part of those that is chosen by age.
    """

    def __init__(self, share: float = 0.1, oldest: float = 0.5):
        self.share, self.oldest = share, oldest

    def output_size(self, size):
        return max(1, round(self.share * size))

    def places(self, context, device):
        return context.shared_state.get("places", torch.arange(self.output_size(context.size), device=device))

    def encode(self, rows, context):
        return rows[:, self.places(context, rows.device)]

    def decode(self, rows, context):
        return rows.new_zeros(len(rows), context.size).index_copy(1, self.places(context, rows.device), rows)

    def observe(self, update, context):
        state, sent = context.shared_state, self.places(context, update.device)
        sizes = state.setdefault("sizes", torch.zeros_like(update))
        ages = state.setdefault("ages", torch.zeros_like(update, dtype=torch.int64))
        ages += 1
        ages[sent], sizes[sent] = 0, update[sent].abs()

        by_age = ages.argsort(descending=True, stable=True)[: round(self.oldest * len(sent))]
        by_size = sizes.index_fill(0, by_age, -1).argsort(descending=True, stable=True)[: len(sent) - len(by_age)]
        state["places"] = torch.cat([by_age, by_size]).sort().values
