"""A large Gram's factor on a GPU, where it stays: only vectors travel, until the fit asks for its covariance."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np

from gpuirls.arrays import Array
from gpuirls.backends.cuda import runtime
from gpuirls.backends.cuda.runtime import Gpu
from gpuirls.backends.roots import InverseRoot


class DeviceInverseRoot(InverseRoot):
    def __init__(self, gpu: Gpu, on_device: Array, diagonal: np.ndarray, gain: float = 1.0) -> None:
        """R is `gain` times the matrix `on_device`, which has this `diagonal`."""
        self._gpu, self._on_device, self._diagonal, self._gain = gpu, on_device, diagonal, gain

    def __reduce__(self) -> tuple[object, ...]:
        return InverseRoot, (self.matrix,)

    def _computed(self, work: Callable[[Array], Array]) -> np.ndarray:
        with runtime.faults_reported(f"cuda:{self._gpu.index}"), self._gpu:
            return work(self._on_device).get()

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        matrix = self._computed(lambda root: root.T).T  # as it lies, so that the device copies nothing
        matrix *= self._gain
        return matrix

    @property
    def diagonal(self) -> np.ndarray:
        return self._gain * self._diagonal

    def times(self, columns: np.ndarray) -> np.ndarray:
        return self._gain * self._computed(lambda root: root @ self._gpu.put(columns))

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        return self._gain * self._computed(lambda root: self._gpu.put(vector) @ root)

    def divided_by(self, divisor: float) -> "DeviceInverseRoot":
        return DeviceInverseRoot(self._gpu, self._on_device, self._diagonal, self._gain / divisor)

    def inverse_diagonal(self) -> np.ndarray:
        with contextlib.suppress(runtime.out_of_memory()):
            return self._gain**2 * self._computed(lambda root: (root * root).sum(axis=1))
        return super().inverse_diagonal()

    def inverse(self) -> np.ndarray:
        def symmetric_product(root: Array) -> Array:
            product = root @ root.T
            return (product + product.T) * (self._gain**2 / 2)

        with contextlib.suppress(runtime.out_of_memory()):
            return self._computed(symmetric_product)
        return super().inverse()


def device_inverse_root(gpu: Gpu, gram: np.ndarray) -> DeviceInverseRoot | None:
    """None if Cholesky's method fails. It expects the GPU to be current."""
    import cupyx
    from cupyx.scipy.linalg import solve_triangular

    xp = gpu.xp
    try:
        with cupyx.errstate(linalg="raise"):  # by default CuPy passes over a failed factorization
            lower = xp.linalg.cholesky(gpu.put(gram))
    except np.linalg.LinAlgError:
        return None
    root = xp.asarray(solve_triangular(lower, xp.eye(len(gram)), lower=True), order="C").T
    return DeviceInverseRoot(gpu, root, root.diagonal().get()) if xp.isfinite(root).all() else None
