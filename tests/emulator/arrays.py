"""A stand-in for CuPy's arrays. Like the real ones, they do not mix with host arrays or with another device's."""

import functools
import re
from importlib.machinery import PathFinder
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from .machine import State

METHODS = (
    "reshape",
    "ravel",
    "copy",
    "sum",
    "any",
    "all",
    "max",
    "min",
    "fill",
    "view",
    "transpose",
    "argmax",
    "diagonal",
)
FUNCTIONS = {
    "where": lambda condition, x=None, y=None: np.where(condition, x, y),
    "concatenate": lambda tup, axis=0: np.concatenate(tup, axis),
    "broadcast_to": lambda array, shape: np.broadcast_to(array, shape),
    "ones_like": lambda a: np.ones_like(a),
    "zeros_like": lambda a: np.zeros_like(a),
    "flatnonzero": lambda a: np.flatnonzero(a),
}


@functools.cache
def cupy_names():
    """From its source, since a stand-in has taken its place among the modules."""
    folder = Path(PathFinder.find_spec("cupy").origin).parent
    sources = (folder / module / "__init__.py" for module in ("", "linalg"))
    return {name for source in sources for name in re.findall(r"(?:import|as|def) (\w+)", source.read_text())}


def unwrapped(value):
    if isinstance(value, ndarray):
        if value.device.id != State.machine.current:
            raise ValueError(
                f"The array is on device {value.device.id}, but the current one is {State.machine.current}"
            )
        return value.host
    if isinstance(value, np.ndarray) and value.ndim:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(value)(map(unwrapped, value)) if isinstance(value, list | tuple) else value


def wrapped(value, owners=()):
    """A result on the current device. Unless it is a view of one of `owners`, it takes memory there."""
    if isinstance(value, tuple):
        return tuple(wrapped(item, owners) for item in value)
    if not isinstance(value, np.ndarray | np.generic):
        return value
    value = np.asarray(value)
    if not any(isinstance(owner, ndarray) and np.may_share_memory(value, owner.host) for owner in owners):
        value = value if value.base is None else value.copy()
        State.machine.allocate(value)
    return ndarray(value, State.machine.current)


def on_device(function):
    def call(*args, **kwargs):
        with np.errstate(all="ignore"):
            result = function(*unwrapped(args), **{name: unwrapped(value) for name, value in kwargs.items()})
        return wrapped(
            result,
            [*args, *kwargs.get("out", ())] if isinstance(kwargs.get("out", ()), tuple) else [*args, kwargs["out"]],
        )

    call.__wrapped__ = function
    return call


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, host, device):
        from .cupy import Device

        self.host, self.device = host, Device(device)

    def __getattr__(self, name):
        if name in ("shape", "dtype", "size", "ndim", "itemsize", "nbytes", "strides"):
            return getattr(self.host, name)
        if name in ("reshape", "view", "transpose"):  # views need no current device
            return lambda *args: self._view(lambda host: getattr(host, name)(*args))
        if name == "fill":  # it takes a launch
            State.machine.events.append(("fill", self.device.id))
        if name in METHODS:
            return lambda *args, **kwargs: on_device(getattr(np.ndarray, name))(self, *args, **kwargs)
        raise AttributeError(name)

    def _view(self, make):
        result = make(self.host)
        if result.size and not np.may_share_memory(result, self.host):
            return on_device(make)(self)
        return ndarray(result, self.device.id)

    @property
    def T(self):
        return self._view(np.transpose)

    @property
    def flags(self):
        flags = self.host.flags
        return SimpleNamespace(c_contiguous=flags.c_contiguous, f_contiguous=flags.f_contiguous, forc=flags.forc)

    @property
    def data(self):
        return SimpleNamespace(ptr=self.host.ctypes.data)

    @property
    def __cuda_array_interface__(self):
        return {"shape": self.shape, "typestr": self.dtype.str, "data": (self.data.ptr, False), "version": 3}

    def __dlpack_device__(self):
        State.machine.events.append(("properties", self.device.id))  # CuPy asks for them, to learn of managed memory
        return 2, self.device.id

    def __len__(self):
        return len(self.host)

    def __getitem__(self, key):
        keys = key if isinstance(key, tuple) else (key,)
        if all(item is None or item is Ellipsis or isinstance(item, slice) for item in keys):
            return self._view(lambda host: host[key])
        return on_device(np.ndarray.__getitem__)(self, key)

    def __setitem__(self, key, value):
        on_device(np.ndarray.__setitem__)(self, key, value)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        return on_device(ufunc)(*inputs, **kwargs) if method == "__call__" else NotImplemented

    def __array_function__(self, function, types, args, kwargs):
        return on_device(function)(*args, **kwargs) if function.__name__ in cupy_names() else NotImplemented

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def astype(self, dtype, order="K", casting=None, subok=None, copy=True):
        return on_device(np.ndarray.astype)(self, dtype, order=order, copy=copy)

    def get(self, stream=None, order="C"):
        """It waits for the current device's stream, and no other."""
        machine = State.machine
        if self.device.id != machine.current:
            raise ValueError("This copy would not wait for the kernel that writes the array")
        machine.moved["to host"] += self.nbytes
        machine.wait(self.device.id)
        return np.array(self.host, order=order)

    def set(self, arr, stream=None):
        if (
            not isinstance(arr, np.ndarray)
            or arr.dtype != self.dtype
            or arr.shape != self.shape
            or not self.host.flags.forc
        ):
            raise TypeError("set needs a NumPy array of the same type and shape, and a contiguous target")
        target = unwrapped(self)
        State.machine.moved["to device"] += self.nbytes
        State.machine.events.append(("upload", self.device.id))
        if stream is None:
            target[...] = arr
        else:  # as late as the rules allow, which exposes a missing wait or a buffer that is reused too soon
            stream.pending.append(lambda: np.copyto(target, arr))


def asarray(a, dtype=None, order=None):
    a = getattr(a, "exported", a)
    if isinstance(a, ndarray):
        return on_device(np.asarray)(a, dtype, order)
    copy = np.array(a, dtype, order=order or "K")
    State.machine.moved["to device"] += copy.nbytes
    return wrapped(copy)


def empty(shape, dtype=float, order="C"):
    garbage = np.empty(shape, dtype, order)
    garbage.reshape(-1, order=order).view(np.uint8).fill(0xFF)
    return wrapped(garbage)


def zeros(shape, dtype=float, order="C"):
    return wrapped(np.zeros(shape, dtype, order))


def ones(shape, dtype=float, order="C"):
    return wrapped(np.ones(shape, dtype, order))


def eye(N):
    return wrapped(np.eye(N).copy())
