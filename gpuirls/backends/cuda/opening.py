"""Starting the CUDA backend. Whatever makes a GPU unusable shows here, as a `DeviceError` on every rank."""

from dataclasses import replace

import numpy as np

from gpuirls.arrays import on_host
from gpuirls.backends.basis import Basis
from gpuirls.backends.choice import Workload, holding_gpu
from gpuirls.backends.cuda import CudaBackend, Setup, runtime
from gpuirls.backends.cuda.placement import Placement, place
from gpuirls.backends.cuda.shard import too_little_memory
from gpuirls.comm import nccl
from gpuirls.design.local_rows import LocalRows
from gpuirls.errors import DeviceError, first_line
from gpuirls.options import Options
from gpuirls.ranks import Comm
from gpuirls_kernels.cuda import CompilerUnusable, sums

# Under "auto":
_LEAST_MEMORY = 2**26  # bytes. With less, the rows would stream in pieces too small to be quick.
_GRAM_COPIES = 4  # the total, and the blocks' partial sums
_SMALL_SUMS = 2**20  # bytes. One process merges fewer on the host in less time than NCCL takes to start.
_NCCL_PATIENCE = 120.0  # seconds for NCCL to start, before the fit goes on without it


def open_cuda(data: LocalRows, basis: Basis, options: Options, comm: Comm, work: Workload) -> tuple[CudaBackend, str]:
    """The backend, and a sentence on where it runs. Under "auto" it takes only the GPUs and the NCCL that pay."""
    automatic, holder = options.device == "auto", holding_gpu(data)
    placement = place(comm, options.device, holder, work.useful_gpus if automatic else None)
    gram_bytes = np.dtype(float).itemsize * (basis.dense * max(len(data.classes or ()) - 1, 1)) ** 2 // 2
    needed = _LEAST_MEMORY + _GRAM_COPIES * gram_bytes if automatic else 0
    gpus = comm.together(lambda: [probed(index, basis, needed) for index in placement.indices], "the GPUs to start")

    if automatic and placement.uses_nccl and comm.size == 1 and gram_bytes < _SMALL_SUMS:
        placement = replace(placement, obstacle="the sums are small")
    group, placement = _connect(comm, gpus, placement, options)

    def placed() -> CudaBackend:
        backend = CudaBackend(
            data.parts,
            Setup(gpus, basis, comm, group, placement.tenants, options.timeout, work.threads, data.dataset_cache),
        )
        if automatic and backend.streamed_bytes and not work.is_worth_streaming(backend.streamed_bytes):
            raise DeviceError(
                "The rows do not fit in their memory, and the CPU reads them faster than they would stream."
            )
        return backend

    backend = comm.together(placed, "the rows to be placed")
    streams = comm.share(lambda: backend.streamed_bytes, "the rows to be placed")
    return backend, placement.describe(comm.merging, options.reduce == "tree") + (", streaming" if streams else "")


def probed(index: int, basis: Basis, needed_bytes: int = 0) -> runtime.Gpu:
    """A GPU that has opened, has given this much memory, and has run one small kernel at some time."""
    stage, advice = "opened", "Another process may hold it in exclusive mode"
    try:
        with runtime.gpu(index) as gpu:
            gpu.xp.empty(needed_bytes, np.uint8)
            if not gpu.has_run_a_kernel:
                square, packed = gpu.put(np.ones(1)), gpu.xp.zeros(1)
                stage = "given a kernel for sm_{}{}".format(*gpu.capability)
                advice = "The toolkit or the driver may not support it: a V100 needs the cuda12 extra"
                gpu.launch(sums.pack(), 1, 1, square, packed)
                if on_host(packed)[0] != 1:
                    raise RuntimeError("it gave a wrong answer")
                gpu.has_run_a_kernel = True
    except CompilerUnusable as error:
        raise DeviceError(str(error)) from error
    except runtime.out_of_memory():
        raise too_little_memory(index, basis) from None
    except Exception as error:
        raise DeviceError(f"GPU {index} could not be {stage} ({first_line(error)}). {advice}.") from error
    return gpu


def _connect(
    comm: Comm, gpus: list[runtime.Gpu], placement: Placement, options: Options
) -> tuple[nccl.Group | None, Placement]:
    if not placement.uses_nccl:
        return None, placement
    automatic = options.device == "auto"
    timeout = min(options.timeout, _NCCL_PATIENCE) if automatic else options.timeout
    try:
        return nccl.connect(comm, gpus, placement.layout, options.reduce == "tree", timeout), placement
    except DeviceError as error:
        if not automatic or comm.broken:
            raise
        return None, replace(placement, obstacle=str(error).partition(". ")[0])
