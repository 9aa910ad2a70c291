"""The stand-in against what CUDA is known to do. In each line of code, x and i are on it, and host is not."""

import numpy as np
import pytest
import torch
from devices import stand_in

pytestmark = pytest.mark.slow


def _execute(code, device=stand_in.DEVICE):
    """The counts of a line of code, and the numbers in x after it."""
    names = {"torch": torch, "np": np, "device": device, "host": torch.ones(3), "number": torch.tensor(2.0)}
    names |= {"x": torch.tensor([1.0, -2.0, 3.0], device=device), "i": torch.tensor([2, 0], device=device)}
    stand_in.take_counts()
    exec(code, names)
    return stand_in.take_counts(), names["x"].tolist()


@pytest.mark.parametrize(
    "code",
    [
        "x + host",
        "host.mul_(x)",
        "host * x[0]",
        "number.add_(x[0])",
        "torch.sum(x, 0, out=number)",
        "torch.stack([x[0], number])",
        "x @ host",
        "x.index_select(0, torch.tensor([0]))",
        "host[i]",
        "x[i] = host[:2]",
        "torch.where(host > 0, x, x)",
        "torch.nn.functional.conv1d(x[None], host[None, None])",
        "x.normal_(generator=torch.Generator())",
        "x.numpy()",
        "np.ones(3) * x",
    ],
)
def test_it_refuses_a_mix_of_devices(code, with_stand_in):
    with pytest.raises((RuntimeError, TypeError), match=r"device|unsupported operand"):
        with_stand_in(_execute, code)
    if "np." not in code:
        _execute(code, "cpu")


_WAITS = {
    "read": ["x[0].item()", "bool(x[0])", "float(x[0])", "torch.equal(x, x)", "x = x.masked_fill(x > 0, x[0])"],
    "copy to the host": ["x.tolist()", "x.cpu()", "x.numpy(force=True)", "host.copy_(x)"],
    "shape from values": [
        "x = x.nonzero()",
        "x = x[x > 0]",
        "x[x > 0] = x[:2].clone()",
        "x = x.unique()",
        "x = x[:2].repeat_interleave(i)",
        "x = i.bincount()",
    ],
    "copy from the host": [
        "x = torch.tensor([1.0], device=device)",
        "x = x.new_tensor(1.0)",
        "x = host.to(device)",
        "x = x[np.array([1, 0])]",
        "x = x[[1, 0]]",
        "x = x[torch.tensor([1, 0])]",
        "x[i] = 5.0",
        "x[0] = 5.0",
    ],
    None: [
        "x = x * number + 1",
        "x = x[i] % 2",
        "x[:2] = 5.0",
        "x[x > 0] = 5.0",
        "x = host.pin_memory().to(device, non_blocking=True) if x.is_cuda else host",
        "x = x[:2].repeat_interleave(i, output_size=2)",
        "x = torch.view_as_real((x * (1 + 2j)).conj()[None] @ (x * 1j)[:, None])",
        "x = torch.func.vmap(torch.func.grad(torch.square))(x)",
        "torch.manual_seed(0); x = torch.rand_like(x)",
    ],
}


@pytest.mark.parametrize(("cause", "code"), [(cause, code) for cause, lines in _WAITS.items() for code in lines])
def test_it_counts_each_wait_at_its_line_and_computes_as_the_cpu(cause, code, with_stand_in):
    counts, numbers = with_stand_in(_execute, code)
    place = f"tests/devices/test_stand_in.py:{_execute.__code__.co_firstlineno + 5} _execute"
    assert counts.waits == ({f"{place}: {cause}": 1} if cause else {})
    assert numbers == _execute(code, "cpu")[1]


def test_it_counts_kernels_but_neither_views_nor_allocations(with_stand_in):
    counts, _ = with_stand_in(_execute, "x.new_empty(2, 1).T[0].copy_(x[1:].exp()).add_(1).add_(1)")
    assert counts.kernels == {"exp": 1, "copy": 1, "add": 2}


def test_its_generator_is_not_the_cpus(with_stand_in):
    code = "before = torch.get_rng_state(); y = torch.rand_like(x); x = before.eq(torch.get_rng_state()).all()"
    assert with_stand_in(_execute, code)[1] is True
    assert _execute(code, "cpu")[1] is False
