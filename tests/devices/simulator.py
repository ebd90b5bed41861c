"""A device that stands in for a GPU and holds real values, on PyTorch's PrivateUse1 backend.

It refuses an operation that mixes its tensors with the CPU's, and logs every transfer between the
two, each of which would make the CPU wait for a GPU. Importing this changes torch for the whole
process, so only `on_simulator.py` does, which `test_simulator.py` runs in a process of its own.
"""

import inspect
from contextlib import ExitStack, contextmanager

import torch
from torch.utils._mode_utils import no_dispatch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
torch.sim.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.autograd.set_multithreading_enabled(False)

DEVICE, aten = torch.device("sim", 0), torch.ops.aten
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_READING = {aten._local_scalar_dense, aten.nonzero, aten.equal}
_MATMULS = {aten.mm, aten.bmm, aten.addmm, aten.mv}
_transfers = []


@contextmanager
def transfers():
    """Collect the package's lines that cause a transfer in this context."""
    found, start = [], len(_transfers)
    yield found
    found += _transfers[start:]


def _caller():
    frame = inspect.currentframe()
    while frame and "/torchcwt/_" not in frame.f_code.co_filename:
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else "outside the package"


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        torch._C._set_conj(self, values.is_conj())
        torch._C._set_neg(self, values.is_neg())
        self.on_cpu = values
        return self

    def __repr__(self):
        return f"DeviceTensor({self.on_cpu})"

    def tolist(self):
        _transfers.append(_caller())
        return self.on_cpu.tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, *args, **(kwargs or {}))


def _is_transfer(name, args, on_host, to_host):
    if name in (aten._to_copy, aten.copy_):
        return to_host or any(t.numel() for t in on_host)
    host_arrays = any(t.ndim for t in on_host)  # Scalars may be on the CPU.
    if name in _INDEXING and isinstance(args[0], DeviceTensor):
        return host_arrays or any(t is not None and t.dtype == torch.bool for t in args[1])
    if host_arrays:
        raise RuntimeError(f"{name} got tensors on two devices, at {_caller()}")
    return name in _READING


def _refuse_what_some_gpus_do(op, args):
    if op is aten.repeat.default and args[0].is_complex():
        raise RuntimeError(f"MPS cannot repeat a complex tensor, at {_caller()}")
    if op in (aten.median.dim, aten.nanmedian.dim):
        raise RuntimeError(f"CUDA has no deterministic {op}, at {_caller()}")


def _as_tf32(t):
    """Round float32 or complex64 to 10 bits, as CUDA may for a matrix product."""
    if not torch.is_tensor(t) or t.dtype not in (torch.float32, torch.complex64):
        return t
    bits = (
        t.resolve_conj()
        .resolve_neg()
        .clone(memory_format=torch.contiguous_format)
        .view(torch.int32)
    )
    return ((bits + 0x1000) & ~0x1FFF).view(t.dtype)


def _run(op, *args, **kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if torch.is_tensor(t)]
    to_host = kwargs.get("device") is not None and torch.device(kwargs["device"]).type == "cpu"
    on_host = [t for t in tensors if not isinstance(t, DeviceTensor)]
    if _is_transfer(op.overloadpacket, args, on_host, to_host):
        _transfers.append(_caller())
    _refuse_what_some_gpus_do(op, args)

    def unwrap(value):
        if isinstance(value, torch.device):
            return torch.device("cpu")
        return value.on_cpu if isinstance(value, DeviceTensor) else value

    plain_args, plain_kwargs = tree_map(unwrap, (args, kwargs))
    with ExitStack() as stack:
        for key in map(vars(torch._C.DispatchKey).get, ("Conjugate", "Negative", "ZeroTensor")):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        if op.overloadpacket in _MATMULS:
            plain_args = [*map(_as_tf32, plain_args)]
        result = op(*plain_args, **plain_kwargs)
    edited = {id(unwrap(t)): t for t in tensors} if op._schema.is_mutable else {}

    def wrap(value):
        if not torch.is_tensor(value):
            return value
        if id(value) not in edited:
            return DeviceTensor(value)
        if edited[id(value)].shape != value.shape:
            _resize_wrappers(op, args, kwargs)
        return edited[id(value)]

    return result if to_host else tree_map(wrap, result)


def _resize_wrappers(op, args, kwargs):
    """Give an `out=` argument its new shape, by running the operation on shapes alone."""
    before = torch._C._meta_in_tls_dispatch_include()
    torch._C._set_meta_in_tls_dispatch_include(True)
    try:
        with no_dispatch():
            op(*args, **kwargs)
    finally:
        torch._C._set_meta_in_tls_dispatch_include(before)


_library = torch.library.Library("aten", "IMPL")
for _op in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default),
    *(aten.fft_fftfreq.default, aten.hann_window.default),
):
    _library.impl(
        _op, lambda *a, op=_op, **k: _run(op, *a, **{**k, "device": DEVICE}), "PrivateUse1"
    )
_library.impl(
    "_copy_from", lambda source, to, *_: _run(aten.copy_.default, to, source), "PrivateUse1"
)
