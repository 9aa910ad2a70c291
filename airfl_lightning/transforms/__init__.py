"""What clients do to their updates before they send them, and how the server undoes it. No Lightning."""

from airfl_lightning.transforms.base import Context, Payload, Transform
from airfl_lightning.transforms.builtin import Quantize, RandomK, TopK

__all__ = ["Context", "Payload", "Quantize", "RandomK", "TopK", "Transform"]
