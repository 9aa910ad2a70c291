"""The form in which every source delivers a data set."""

from typing import NamedTuple

import numpy as np


class Arrays(NamedTuple):
    """Images [N, C, H, W] of any real dtype, and integer labels [N]."""

    x_train: np.ndarray
    y_train: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray
