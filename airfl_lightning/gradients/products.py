"""The large matrix products of the fast path.

Torch multiplies float32 matrices with MKL, which leaves AVX-512 unused on AMD's processors. There, the oneDNN kernel
that torch also ships can take half the time. The choice follows the processor and the shapes, and never a stopwatch.
"""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from airfl_lightning.adapters.torch import onednn_product

_FEWEST_MULTIPLICATIONS = 2**22  # below this, calling oneDNN costs more than it saves


def add_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """total [m, n] += left [m, k] @ right [k, n]."""
    if _pays(left, right):
        total += onednn_product(left, right)
    else:
        total.addmm_(left, right)


def products(left: Tensor, right: Tensor, out: Tensor | None = None) -> Tensor:
    """left [C, m, k] @ right [C, k, n]."""
    if not len(left) or not _pays(left[0], right[0]):
        # Into columns of a wider matrix, a CPU multiplies pair by pair, which takes twice as long as this copy.
        if out is not None and out.is_cpu and not out.is_contiguous():
            return out.copy_(torch.bmm(left, right))
        return torch.bmm(left, right, out=out)
    out = left.new_empty((*left.shape[:2], right.shape[2])) if out is None else out
    for one, other, result in zip(left, right, out, strict=True):
        result.copy_(onednn_product(one, other))
    return out


def affine(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """``F.linear`` on inputs [m, k] and stand-ins. oneDNN has no autograd, so it serves only a first layer."""
    are_stand_ins = all(each is not None and each.is_leaf and each.requires_grad for each in (weight, bias))
    if are_stand_ins and not inputs.requires_grad and _pays(inputs, weight.T) and not torch.is_autocast_enabled("cpu"):
        return onednn_product(inputs, weight.T).add_(bias)  # type: ignore[arg-type]  # which autograd records
    return F.linear(inputs, weight, bias)


@functools.cache
def prove_onednn() -> bool:
    """Whether oneDNN can be faster here, and gives what float64 gives. If not, torch's own product serves."""
    processor = torch.cpu.get_capabilities()
    if "AMD" not in str(processor.get("cpu_name")) or not processor.get("avx512_f"):
        return False
    left, right = torch.randn(2, 67, 67, dtype=torch.float32, generator=torch.Generator().manual_seed(0), device="cpu")
    pairs = [(a[:37], b[:, :53]) for a in (left, left.T) for b in (right, right.T)]
    try:
        return all(torch.allclose(onednn_product(a, b).double(), a.double() @ b.double(), atol=1e-4) for a, b in pairs)
    except (AttributeError, RuntimeError):  # a build of torch without it
        return False


def _pays(left: Tensor, right: Tensor) -> bool:
    is_large = left.numel() * right.shape[1] >= _FEWEST_MULTIPLICATIONS
    is_served = left.is_cpu and left.dtype == right.dtype == torch.float32 and torch.backends.mkldnn.enabled
    return is_large and bool(is_served) and prove_onednn()
