"""A device that computes on the CPU, counts what a GPU would pay for, and refuses what one would.

    with StandIn() as counts:
        model.to(DEVICE).translate(sentences)

Importing this registers the device for the whole process, through private parts of torch.
"""

import weakref
from collections import Counter

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
torch._C._set_only_lift_cpu_tensors(True)  # so that `torch.tensor` copies to the device
DEVICE = torch.device("standin:0")

# The host must wait for these, to learn a value or the size of the result.
_READ_BACK = {
    *("_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "bincount"),
    *("_unique2", "unique_consecutive", "unique_dim"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class DeviceError(RuntimeError):
    """CUDA or MPS would have refused this."""


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise DeviceError("NumPy cannot read a tensor on the device.")
        return self.cpu().numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        return StandIn().__torch_dispatch__(operation, types, arguments, keywords)


class StandIn(TorchDispatchMode):
    """With `memory`, tensors made inside the block may take only so many bytes at once."""

    def __init__(self, memory=None):
        super().__init__()
        self.memory = memory
        self.operations = Counter()  # by name; views launch nothing and are left out
        self.waits = Counter()
        self.held_bytes = 0
        self.peak_bytes = 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # which saves importing the compiler

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        keywords = dict(keywords or {})
        name = operation.overloadpacket.__name__
        leaves = []
        _each(leaves.append, (*arguments, *keywords.values()))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        comes_from_device = any(isinstance(tensor, OnDevice) for tensor in tensors)
        goes_to_device = comes_from_device
        if keywords.get("device") is not None:
            goes_to_device = torch.device(keywords["device"]).type == DEVICE.type
        if not (comes_from_device or goes_to_device):
            return operation(*arguments, **keywords)
        if name == "_has_compatible_shallow_copy_type":
            return False

        _check_placement(name, tensors, keywords)
        crosses = comes_from_device != goes_to_device and name == "_to_copy"
        self.count(name, not operation.is_view, crosses or _waits(name, arguments, keywords))
        if "device" in keywords:
            keywords["device"] = torch.device("cpu")
        held_keywords = {key: _each(_held, value) for key, value in keywords.items()}
        result = _OWN_OPERATIONS.get(name, operation)(*_each(_held, arguments), **held_keywords)
        if torch.Tag.inplace_view in operation.tags:
            return return_and_correct_aliasing(operation, arguments, keywords, arguments[0])
        if name.endswith("_") and (name.startswith("__i") or not name.endswith("__")):
            return arguments[0] if result is not None else None
        if "out" in keywords:
            return keywords["out"]
        if not goes_to_device:
            return result
        return _each(lambda item: self._placed(item, operation.is_view), result)

    def count(self, name, launches, waits):
        self.operations[name] += launches
        self.waits[name] += waits

    def _placed(self, item, is_view):
        if not isinstance(item, torch.Tensor):
            return item
        if item.dtype == torch.float64:
            raise DeviceError("MPS has no float64.")
        if not is_view:
            storage = item.untyped_storage()
            self._allocate(storage.nbytes())
            weakref.finalize(storage, self._allocate, -storage.nbytes())
        return OnDevice(item)

    def _allocate(self, size):
        if self.memory and size > 0 and self.held_bytes + size > self.memory:
            raise torch.OutOfMemoryError(f"The device has only {self.memory} bytes.")
        self.held_bytes += size
        self.peak_bytes = max(self.peak_bytes, self.held_bytes)


def _held(item):
    return item.held if isinstance(item, OnDevice) else item


def _each(function, items):
    """An operation's arguments and results are tensors, or lists of them."""
    if isinstance(items, list | tuple):
        return (list if type(items) is list else tuple)(_each(function, item) for item in items)
    return function(items)


def _waits(name, arguments, keywords):
    if name == "repeat_interleave":
        return keywords.get("output_size") is None
    if name == "copy_":
        return arguments[0].device != arguments[1].device and arguments[1].dim() > 0
    if name in _INDEXING:
        has_mask = any(index is not None and index.dtype == torch.bool for index in arguments[1])
        return has_mask and (name == "index" or arguments[2].numel() != 1)
    return name in _READ_BACK


def _check_placement(name, tensors, keywords):
    """A tensor on the host may be only a scalar, an index, or what is copied."""
    on_host = [tensor for tensor in tensors if not isinstance(tensor, OnDevice) and tensor.dim()]
    if name in _INDEXING:
        on_host = [t for t in on_host if t is tensors[0] or (name != "index" and t is tensors[-1])]
    if on_host and name not in ("copy_", "_to_copy") and not name.endswith("_like"):
        if not name.startswith("new_"):
            raise DeviceError(f"{name} got tensors on both the host and the device.")
    if name == "take":
        raise DeviceError("MPS has no take.")
    if keywords.get("generator") is not None:
        raise DeviceError(f"{name} got a generator of the host.")


def _lstm_cell(from_input, from_hidden, cell, input_bias=0, hidden_bias=0):
    gates = from_input + from_hidden + input_bias + hidden_bias
    admit, forget, content, show = gates.chunk(4, dim=1)
    cell = forget.sigmoid() * cell + admit.sigmoid() * content.tanh()
    return show.sigmoid() * cell.tanh(), cell, gates


_OWN_OPERATIONS = {"_thnn_fused_lstm_cell": _lstm_cell}  # that only GPUs have
_plain_lstm = torch.nn.LSTM.forward


def _whole_lstm(self, inputs, state=None):
    """As in cuDNN and MPS, a whole sequence is one operation. That is so for one forward layer."""
    if not isinstance(inputs, OnDevice):
        return _plain_lstm(self, inputs, state)
    needs_gradient = inputs.requires_grad or self.weight_ih_l0.requires_grad
    if needs_gradient and torch.is_grad_enabled() and not self.training:
        raise DeviceError("cuDNN cannot back-propagate through an LSTM in eval mode.")
    assert (self.num_layers, self.bidirectional, self.batch_first) == (1, False, True)
    modes = torch.utils._python_dispatch._get_current_dispatch_mode_stack()
    before = [(mode, mode.operations.copy()) for mode in modes if isinstance(mode, StandIn)]
    hidden = cell = inputs.new_zeros((len(inputs), self.hidden_size))
    if state is not None:
        hidden, cell = (part[0] for part in state)
    outputs = []
    for step in (inputs @ self.weight_ih_l0.T + self.bias_ih_l0).unbind(1):
        hidden, cell, _ = _lstm_cell(step, hidden @ self.weight_hh_l0.T, cell, self.bias_hh_l0)
        outputs.append(hidden)
    output = torch.stack(outputs, dim=1)
    for mode, operations in before:
        mode.operations = operations + Counter(lstm=1)
    return output, (hidden[None], cell[None])


torch.nn.LSTM.forward = _whole_lstm
