"""What a combiner is."""

from abc import ABC, abstractmethod

import numpy as np


class Combiner(ABC):
    """Chooses the vector f with which the server turns its M antennas into one channel, fᴴh_k.

    Under uniform forcing, the part of the divergence that depends on f is, per unit G²,

        Σ_k csi_weights_k / |fᴴĥ_k|²  +  max_k noise_weights_k / |fᴴĥ_k|².
    """

    @abstractmethod
    def combine(self, estimates: np.ndarray, noise_weights: np.ndarray, csi_weights: np.ndarray) -> np.ndarray:
        """Solve R independent problems, one for each round and sub-channel, with n clients each.

        A problem's result must depend on that problem alone: a resumed run groups its rounds differently.

        Args:
            estimates: ĥ, complex [R, n, M].
            noise_weights: [R, n]; 0 for a silent client.
            csi_weights: [R, n]; 0 for a silent client, and for one whose estimate is perfect.

        Returns:
            f, complex [R, M], each of the norm 1.
        """
