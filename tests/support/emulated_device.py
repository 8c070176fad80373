"""A torch device that computes on the CPU, but refuses to mix with it and counts every transfer.

Registering it cannot be undone, so import this module only in a process of its own.
"""

import contextlib
import types
from collections import Counter

import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME, aten = "emulated", torch.ops.aten
transfers = Counter()  # `to host` also counts an operation whose result's size the host must wait for.
free_bytes = 2**34
_COPIES = (aten.copy_.default, aten._to_copy.default)
_INDEXING = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default, aten._index_put_impl_.default)
_WAITING = (aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten.bincount, aten._unique2)


class Emulated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"Emulated({self.held})"

    def __deepcopy__(self, memo):
        copied = self.detach().clone().requires_grad_(self.requires_grad)
        return memo.setdefault(id(self), torch.nn.Parameter(copied) if isinstance(self, torch.nn.Parameter) else copied)

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, _, arguments=(), options=None):
        return _run(operation, *arguments, **options or {})


def _run(operation, *arguments, **options):
    tensors = [each for each in tree_leaves((arguments, options)) if isinstance(each, torch.Tensor)]
    target = options.get("device") or (arguments[0].device if operation in _COPIES else DEVICE)
    _account_for(operation, arguments, tensors, target)
    wrappers = {id(each.held): each for each in tensors if isinstance(each, Emulated)}
    arguments, options = tree_map(lambda each: getattr(each, "held", each), (arguments, options))
    if options.get("device") is not None:
        options["device"] = torch.device("cpu")
    result = operation(*arguments, **options)
    if target.type == "cpu":
        return result

    def wrapped(value):
        if not isinstance(value, torch.Tensor):
            return value
        return wrappers[id(value)] if id(value) in wrappers else Emulated(value)

    return tree_map(wrapped, result)


def _account_for(operation, arguments, tensors, target):
    on_host = [each for each in tensors if not isinstance(each, Emulated)]
    if operation in _COPIES:
        if tensors[-1].device.type != target.type and tensors[-1].numel():
            direction = "to host" if target.type == "cpu" else "to device"
            transfers.update({direction: 1, f"bytes {direction}": tensors[-1].nbytes})
    elif operation in _INDEXING and isinstance(arguments[0], Emulated):
        transfers["to device"] += sum(each.ndim > 0 for each in on_host)
        transfers["to host"] += any(each is not None and each.dtype == torch.bool for each in arguments[1])
    elif operation.overloadpacket in _WAITING:
        transfers["to host"] += 1
    elif any(each.ndim for each in on_host) or (on_host and operation._schema.is_mutable and on_host[0] is tensors[0]):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} got {NAME} and cpu.")


def _gru_forward(gru, inputs, state, on_the_cpu=torch.nn.GRU.forward):
    """Torch has no GRU for a new device. Like cuDNN's, this one gives no gradient in evaluation mode."""
    if inputs.device.type != NAME:
        return on_the_cpu(gru, inputs, state)
    linear, states = torch.nn.functional.linear, [state[0]]
    for step in linear(inputs, gru.weight_ih_l0, gru.bias_ih_l0):
        new, old = step.chunk(3, 1), linear(states[-1], gru.weight_hh_l0, gru.bias_hh_l0).chunk(3, 1)
        candidate = (new[2] + (new[0] + old[0]).sigmoid() * old[2]).tanh()
        states.append(candidate.lerp(states[-1], (new[1] + old[1]).sigmoid()))
    outputs = torch.stack(states[1:])
    if outputs.requires_grad and not gru.training:
        outputs.register_hook(_refuse_gradient)
    return outputs, outputs[-1:]


def _refuse_gradient(_):
    raise RuntimeError("RNN backward can only be called in training mode")


def _moving_parameters_in_place(module, *arguments, to=torch.nn.Module.to, **options):
    """As with a GPU, a parameter is the same object after the move."""
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        return to(module, *arguments, **options)
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)


@contextlib.contextmanager
def counting():
    """Yield a Counter that has the block's transfers once it ends."""
    before, counted = transfers.copy(), Counter()
    yield counted
    counted.update(transfers - before)


_module = types.SimpleNamespace(
    is_available=lambda: True,
    is_initialized=lambda: True,
    current_device=lambda: 0,
    device_count=lambda: 1,
    _is_in_bad_fork=lambda: False,
    manual_seed_all=lambda seed: None,  # Its random numbers are the CPU's.
    get_rng_state=lambda *_: None,
    set_rng_state=lambda *_: None,
    mem_get_info=lambda _: (free_bytes, free_bytes),
)
backend_registration._setup_privateuseone_for_python_backend(NAME, _module)
DEVICE = torch.device(NAME, 0)
# These catch what has no emulated tensor yet to dispatch on, such as `zeros`, and `torch.tensor`'s own copy.
_fallbacks, _kernels = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_fallbacks.fallback(_run, "PrivateUse1")
for _name in ("arange", "arange.start", "arange.start_step", "eye", "eye.m"):
    _packet, _, _overload = _name.partition(".")
    _operation = getattr(getattr(aten, _packet), _overload or "default")
    _kernels.impl(
        _name, lambda *given, _operation=_operation, **named: _run(_operation, *given, **named), "PrivateUse1"
    )
_kernels.impl("_copy_from", lambda source, target, *_: _run(aten.copy_.default, target, source), "PrivateUse1")
torch.nn.Module.to = _moving_parameters_in_place
torch.nn.GRU.forward = _gru_forward
