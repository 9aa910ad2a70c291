"""What torch's autograd knows of a tensor, and keeps private."""

from torch import Tensor


def times_changed_in_place(tensor: Tensor) -> int:
    """A count that a tensor shares with its views and its detached aliases."""
    return tensor._version


def has_gradient_hook(tensor: Tensor) -> bool:
    """Whether ``register_hook`` was called on it."""
    return bool(tensor._backward_hooks)
