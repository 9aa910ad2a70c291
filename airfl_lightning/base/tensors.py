"""Moving and computing without waiting for the device or losing precision."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import Tensor


def statistics_dtype(device: torch.device) -> torch.dtype:
    """The dtype for statistics: float64, or float32 on Apple's GPUs, which have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def to_device(values: np.ndarray | Tensor, like: Tensor) -> Tensor:
    """Host values with the dtype and device of ``like``. The host does not wait for a CUDA copy."""
    tensor = (torch.from_numpy(values) if isinstance(values, np.ndarray) else values).to(like.dtype)
    if like.is_cuda and tensor.is_cpu:
        return tensor.contiguous().pin_memory().to(like.device, non_blocking=True)
    return tensor.to(like.device)


def indices_on(indices: np.ndarray, like: Tensor) -> Tensor:
    """Host indices on the device of ``like``."""
    return to_device(indices, like.new_empty(0, dtype=torch.int64))


def block_starts(blocks: np.ndarray, num_blocks: int, dimension: int) -> np.ndarray:
    """The first entry of each of these blocks, where entry i of d lies in block ⌊i S / d⌋.

    >>> block_starts(np.arange(4), 3, 10)
    array([ 0,  4,  7, 10])
    """
    return -(-blocks * dimension // num_blocks)


@contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """Switch off autograd, autocast and TF32, so that norms and sums keep their full precision."""
    products = torch.backends.cuda.matmul if device.type == "cuda" else torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    with torch.no_grad(), ExitStack() as stack:
        if torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if (precision := products.fp32_precision) in ("tf32", "bf16"):
            stack.callback(setattr, products, "fp32_precision", precision)
            products.fp32_precision = "ieee"
        yield


def spread_over_blocks(per_block: Tensor, edges: np.ndarray) -> Tensor:
    """Repeat each block's value for all the entries of that block.

    ``per_block`` is [..., S], and ``edges`` [S + 1] are the blocks' limits. The result broadcasts to [..., edges[-1]].
    """
    if per_block.shape[-1] == 1:
        return per_block
    return per_block.index_select(-1, _block_of_each(np.diff(edges).astype(np.int64).tobytes(), per_block.device))


@functools.lru_cache(maxsize=1)
def _block_of_each(sizes: bytes, device: torch.device) -> Tensor:
    return torch.repeat_interleave(torch.tensor(np.frombuffer(sizes, dtype=np.int64))).to(device, torch.int32)
