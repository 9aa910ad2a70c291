"""Trying a user's scheme against the limit on mean power that it says it keeps."""

from collections.abc import Iterable

import numpy as np

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import Scheme, scheme_refusal
from airfl_lightning.wireless.transmissions import Transmissions

_STANDARD_ERRORS = 5
_FEWEST_ROUNDS = 30
# A client that is rarely silent may not be so in the sample at all, and then shows no standard error.
_UNSEEN_SILENCES = 12


def check_mean_power(scheme: Scheme, trial: Iterable[Transmissions], link: Link, block_sizes: np.ndarray) -> None:
    """Refuse the scheme if independent rounds show one client, or the mean of all, clearly above the limit."""
    # The count, the sum and the sum of squares. The last column is for the mean of a round's clients, which shows
    # an excess where each client is drawn too rarely.
    moments = np.zeros((3, link.num_clients + 1))
    for sent in trial:
        assert sent.power_shares is not None
        shares = sent.power_shares @ (block_sizes / link.dimension)
        for columns, values in ((sent.clients, shares), (np.full(len(shares), -1), shares.mean(1))):
            for power, sums in enumerate(moments):
                np.add.at(sums, columns, values**power)
    counts = np.maximum(moments[0], 1)
    means, squares = moments[1:] / counts
    errors = np.sqrt(np.maximum(squares - means**2, 0) / counts)
    at_least = (means * (1 - _UNSEEN_SILENCES / counts) - _STANDARD_ERRORS * errors) * (counts >= _FEWEST_ROUNDS)
    if at_least[worst := at_least.argmax()] > link.mean_share:
        who = f"client {worst}" if worst < link.num_clients else "the average client"
        raise scheme_refusal(
            scheme,
            f"it lists 'mean_limit' in `handles`, but in a trial {who} spends "
            f"{means[worst] / link.mean_share:.3g} times model.power.mean_w. Keep the mean of |beta|² at or below "
            "link.mean_share * link.budget",
        )
