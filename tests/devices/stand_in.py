"""A device that stands in for a CUDA GPU. It computes on the CPU, but has CUDA's rules on devices and on waiting.

It is torch's spare backend, PrivateUse1, with one Python kernel for all operations. So its tensors are plain ones, and
autograd, vmap, optimisers and checkpoints treat them as a GPU's. It shows nothing of a GPU's speed, memory or rounding,
nor any wait within one of CUDA's own kernels, and it cannot run an LSTM or a GRU.

`install` cannot be undone, so tests call it in another process: see `conftest.py`.
"""

import ctypes
import inspect
import traceback
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from numbers import Number
from pathlib import Path

import torch
from pytorch_lightning.accelerators import CUDAAccelerator
from pytorch_lightning.strategies import DDPStrategy
from torch import Tag, Tensor
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

NAME = "standin"
DEVICE = f"{NAME}:0"
_CHECKOUT = Path(__file__).parents[2]
_OWN_CODE = str(_CHECKOUT / "airfl_lightning"), str(_CHECKOUT / "tests")
_DLPACK_CPU, _DLPACK_SPARE = 1, 12
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)

_ALLOCATIONS = {"empty", "empty_strided", "resize"}
_INDEXING = {"index", "_index_put_impl"}
# These read a 0-dim tensor as a number. So it may be the CPU's, and the host waits for one that is not.
_READING_A_VALUE = {"masked_fill", "index_fill"}
_CHECKED_ON_THE_HOST = {"_linalg_svd", "_linalg_eigh", "linalg_eig", "linalg_lstsq"}
# Torch would take these apart into other operations than it does for CUDA.
_KEPT_WHOLE = ("convolution", "_foreach_", "copy_", "native_layer_norm", "native_group_norm")


@dataclass
class Counts:
    """What the device has done.

    Attributes:
        kernels: The operations that computed or copied something, by name. CUDA needs several kernels for a few.
        waits: How often the host waited, by "file:line function: cause".
    """

    kernels: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)


_counts = Counts()
_generator = torch.Generator()
_library = torch.library.Library("aten", "IMPL")


def take_counts():
    """The counts since the last call."""
    global _counts
    taken, _counts = _counts, Counts()
    return taken


class Accelerator(CUDAAccelerator):
    """For `Trainer(accelerator=...)`."""

    is_available = staticmethod(lambda: True)
    auto_device_count = staticmethod(lambda: 1)
    parse_devices = staticmethod(int)
    get_parallel_devices = staticmethod(lambda count: [torch.device(DEVICE)] * count)
    setup = setup_device = teardown = lambda *_: None


class _Module(_DummyBackendModule):
    """What `torch.cuda` is to CUDA. The device has its own generator, which draws as the CPU's does."""

    manual_seed = manual_seed_all = staticmethod(_generator.manual_seed)
    get_rng_state = staticmethod(lambda device=None: _generator.get_state())
    set_rng_state = staticmethod(lambda state, device=None: _generator.set_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16])


def install():
    _setup_privateuseone_for_python_backend(NAME, _Module())
    torch.autograd.set_multithreading_enabled(False)  # so that a wait in a backward pass has a line
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for qualified in torch._C._dispatch_get_all_op_names():
        space, _, name = qualified.partition("::")
        if space != "aten" or has_kernel(qualified, "CompositeImplicitAutograd"):
            continue
        is_basic = has_kernel(qualified, "CPU") or has_kernel(qualified, "CompositeExplicitAutogradNonFunctional")
        if is_basic or name.startswith(_KEPT_WHOLE):
            packet, _, overload = name.partition(".")
            operation = getattr(getattr(torch.ops.aten, packet), overload or "default")
            if operation.is_view or packet in ("as_strided_", "set_", "is_set_to"):  # their kernels touch no data
                _library.impl(name, partial(operation.redispatch, _CPU_KERNEL), "PrivateUse1")
            else:
                _library.impl(name, partial(_run, operation, packet.removesuffix("_")), "PrivateUse1")
    # With this, `Module.to` moves a parameter in place, as it does to CUDA.
    _library.impl("_has_compatible_shallow_copy_type", lambda *_: True, "PrivateUse1")

    # Code that asks for CUDA takes that branch. And a number that is assigned starts on the host, as it does there.
    Tensor.is_cuda = property(lambda tensor: tensor.device.type == NAME)
    Tensor.pin_memory = lambda x: torch.empty_strided(x.shape, x.stride(), dtype=x.dtype).copy_(x)
    Tensor.__setitem__ = _assign

    # Processes add up through gloo. DDP's wrapper needs CUDA's streams, and the module never uses its reducer.
    all_reduce, join = torch.distributed.all_reduce, torch.distributed.init_process_group
    torch.distributed.init_process_group = lambda *args, device_id=None, **kwargs: join(*args, **kwargs)
    torch.distributed.all_reduce = lambda x, *args, **kwargs: all_reduce(_relabelled(x, _DLPACK_CPU), *args, **kwargs)
    torch.distributed.barrier = lambda group=None: all_reduce(torch.zeros(1), group=group)
    DDPStrategy.configure_ddp = lambda _: None


def _assign(tensor, index, value):
    if tensor.is_cuda and isinstance(value, int | float | complex):
        value = torch.tensor(value, dtype=tensor.dtype)
    torch._C.TensorBase.__setitem__(tensor, index, value)


def _run(operation, name, *args, **kwargs):
    """The kernel of every operation: apply CUDA's rules, and let the CPU compute in the same memory."""
    given = dict(zip((each.name for each in operation._schema.arguments), args, strict=False)) | kwargs
    _refuse_a_mix(operation, name, given)
    if cause := _cause_of_waiting(operation, name, given):
        _counts.waits[f"{_calling_line()}: {cause}"] += 1
    if name not in _ALLOCATIONS and name != "_local_scalar_dense":
        _counts.kernels[name] += 1

    originals = {}

    def to_host(value):
        if isinstance(value, list | tuple):
            return [to_host(each) for each in value]
        if isinstance(value, torch.device):
            return torch.device("cpu")
        if not isinstance(value, Tensor):
            return value
        if value.is_cpu:
            alias = value
        elif value.numel():
            alias = _relabelled(value, _DLPACK_CPU)
        else:  # it may be an `out` that has yet to grow
            alias = torch.empty_strided(value.shape, value.stride(), dtype=value.dtype)
        originals[id(alias)] = value, alias
        return alias

    def to_device(value):
        if isinstance(value, list | tuple):
            return type(value)(map(to_device, value))
        if not isinstance(value, Tensor):
            return value
        if id(value) not in originals:
            return _relabelled(value, _DLPACK_SPARE)
        original, _ = originals[id(value)]
        if original.shape != value.shape:
            original.data = _relabelled(value, _DLPACK_SPARE)
        return original

    args, kwargs = to_host(args), {key: to_host(value) for key, value in kwargs.items()}
    # In `tensor % 3`, torch has made a tensor of the number, and hands it over as a number again.
    compute = operation.overloadpacket if isinstance(given.get("other"), Number) else operation
    if Tag.nondeterministic_seeded not in operation.tags:
        return to_device(compute(*args, **kwargs))
    with torch.random.fork_rng([], device_type="cpu"):
        torch.set_rng_state(_generator.get_state())
        result = compute(*args, **kwargs)
        _generator.set_state(torch.get_rng_state())
    return to_device(result)


def _refuse_a_mix(operation, name, given):
    if given.get("generator") is not None:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    takes_numbers = Tag.pointwise in operation.tags or name in {"fill", *_READING_A_VALUE, "_index_put_impl"}
    for key, value in given.items():
        if name == "copy" or (name in _INDEXING and key == "indices"):
            continue
        for tensor in value if isinstance(value, list | tuple) else [value]:
            if isinstance(tensor, Tensor) and tensor.is_cpu:
                is_written = key == "out" or (key == "self" and "_." in operation.__name__)
                if tensor.dim() or is_written or not takes_numbers:
                    raise RuntimeError(f"Expected all tensors to be on the same device: `{key}` of {name} is on cpu")


def _cause_of_waiting(operation, name, given):
    if name == "copy":
        source, target = given["src"], given["self"]
        if isinstance(source, Tensor) and source.is_cpu != target.is_cpu and source.numel():
            return None if given.get("non_blocking") else "copy to the host" if target.is_cpu else "copy from the host"
    elif name in _INDEXING:
        indices, values = [index for index in given["indices"] if index is not None], given.get("values")
        is_masked = any(index.dtype == torch.bool and not index.is_cpu for index in indices)
        if is_masked and len(indices) == 1 and values is not None and values.is_cpu:
            return None  # torch makes that a masked_fill
        if is_masked:
            return "shape from values"
        if any(tensor is not None and tensor.is_cpu for tensor in (*indices, values)):
            return "copy from the host"
    elif Tag.dynamic_output_shape in operation.tags:
        return None if given.get("output_size") is not None else "shape from values"
    elif name in _READING_A_VALUE:
        return "read" if isinstance(given["value"], Tensor) and not given["value"].is_cpu else None
    elif Tag.data_dependent_output in operation.tags or name in _CHECKED_ON_THE_HOST:
        return "read"
    return None


def _calling_line():
    """The innermost line of the package or of the tests that led here."""
    for frame, line in traceback.walk_stack(inspect.currentframe()):
        path = frame.f_code.co_filename
        if path != __file__ and path.startswith(_OWN_CODE):
            return f"{Path(path).relative_to(_CHECKOUT)}:{line} {frame.f_code.co_name}"
    return "elsewhere"


_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _relabelled(tensor, device_type):
    """The same memory as a tensor of another device. In DLPack's record, the device follows the data's address."""
    capsule = torch._C._to_dlpack(tensor)
    ctypes.c_int.from_address(
        _capsule_address(capsule, b"dltensor") + ctypes.sizeof(ctypes.c_void_p)
    ).value = device_type
    alias = torch._C._from_dlpack(capsule)
    torch._C._set_conj(alias, tensor.is_conj())
    torch._C._set_neg(alias, tensor.is_neg())
    return alias
