"""The form in which every source is asked for a data set, and in which it delivers one."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Layout = Literal["plain", "grey", "channels_last"]


@dataclass(frozen=True)
class Request:
    """The ``data.*`` settings that decide what is read."""

    dataset: str
    root: str | None = None


@dataclass(frozen=True)
class Arrays:
    """A data set as its source holds it.

    Attributes:
        x_train: Inputs [N, ...] of any real dtype.
        y_train: Labels [N].
        layout: How ``arrange`` turns the inputs into what a network expects.
    """

    x_train: np.ndarray
    y_train: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray
    layout: Layout = "plain"


def arrange(inputs: np.ndarray, layout: Layout) -> np.ndarray:
    """A view in which images are [N, C, H, W]. Plain inputs stay as they are.

    >>> arrange(np.zeros((9, 5, 6)), "grey").shape, arrange(np.zeros((9, 5, 6, 3)), "channels_last").shape
    ((9, 1, 5, 6), (9, 3, 5, 6))
    """
    if layout == "grey":
        return inputs.reshape(len(inputs), 1, *(1, 1, *inputs.shape[1:])[-2:])
    return inputs.transpose(0, 3, 1, 2) if layout == "channels_last" else inputs
