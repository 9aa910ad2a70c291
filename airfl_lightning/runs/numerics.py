"""The switches of torch that decide a GPU's rounding, for ``summary.json``."""

from typing import Any

import torch

_FIRST_WITH_TF32 = (8, 0)  # Ampere


def describe_numerics(device: torch.device, dtype: torch.dtype) -> dict[str, Any]:
    """Whether products are rounded to TF32's ten bits, and whether a repeated run has the same bits."""
    backends, is_cuda = torch.backends, device.type == "cuda"
    has_tf32 = is_cuda and dtype == torch.float32 and torch.cuda.get_device_capability(device) >= _FIRST_WITH_TF32
    is_enforced = (
        torch.are_deterministic_algorithms_enabled() and not torch.is_deterministic_algorithms_warn_only_enabled()
    )
    return {
        "tf32_matmul": has_tf32 and backends.cuda.matmul.fp32_precision == "tf32",
        "tf32_convolutions": has_tf32 and backends.cudnn.conv.fp32_precision == "tf32",  # type: ignore[attr-defined]
        "deterministic": device.type == "cpu" or (is_enforced and not backends.cudnn.benchmark),
        "threads": torch.get_num_threads(),
    }
