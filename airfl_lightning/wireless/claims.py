"""Which of a scheme's claims hold."""

import numpy as np

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import Scheme, overrides, vouches_for


class Claims:
    def __init__(self, scheme: Scheme, link: Link) -> None:
        self.empty: dict[str, str] = {}
        self.is_linear = not overrides(scheme, "encode") and not overrides(scheme, "decode")
        self.is_unbiased = scheme.unbiased and vouches_for(scheme, "unbiased")
        variances = scheme.xi_variances(link) if self.is_unbiased and vouches_for(scheme, "xi_variances") else None
        self.is_exact = not scheme.over_the_air and variances is not None and not np.any(variances)
        self.xi_variances = None
        if variances is not None and scheme.over_the_air:
            self.xi_variances = np.full(link.num_clients, np.squeeze(variances))
        self.bound_paper = scheme.bound_paper(link) if self.is_unbiased and vouches_for(scheme, "bound_paper") else None
