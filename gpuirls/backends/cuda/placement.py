"""Which GPUs each rank uses, and how their sums are merged."""

import socket
from dataclasses import dataclass
from typing import NamedTuple

from gpuirls.arrays import load_cupy
from gpuirls.backends.cuda import runtime
from gpuirls.comm import nccl
from gpuirls.errors import DeviceError
from gpuirls.ranks import Comm


class Offer(NamedTuple):
    """The GPUs that one rank may use."""

    indices: tuple[int, ...]
    identities: tuple[str, ...]  # the same in every process, whatever CUDA_VISIBLE_DEVICES says
    nccl: bool


@dataclass(frozen=True)
class Placement:
    indices: tuple[int, ...]
    layout: tuple[tuple[str, ...], ...]  # every rank's GPUs
    tenants: int  # the most ranks on one of this rank's GPUs
    obstacle: str  # why NCCL cannot merge, if it cannot

    def describe(self, merging: str, tree: bool) -> str:
        ranks, gpus = len(self.layout), len({gpu for own in self.layout for gpu in own})
        text = f"{ranks} ranks on " * (ranks > 1) + f"{gpus} GPU{'s' * (gpus > 1)}"
        if self.obstacle:
            return f"{text}, {merging if ranks > 1 else 'merged on the host'} ({self.obstacle})"
        return text + (f", NCCL {'tree' if tree else 'allreduce'}" if gpus > 1 else "")


def _offer(device: str, holder: int | None) -> Offer:
    visible, listed = runtime.count(), device.partition(":")[2]
    indices = tuple(dict.fromkeys(map(int, listed.split(",")))) if listed else tuple(range(visible))
    if max(indices) >= visible:
        raise DeviceError(
            f"device={device!r} asks for GPU {max(indices)}, but the visible ones are 0 to {visible - 1}."
        )
    if holder is not None and holder not in indices:
        raise DeviceError(f"X is on GPU {holder}, which device={device!r} leaves out.")
    indices = indices if holder is None else (holder,)
    identities = tuple(f"{socket.gethostname()}/{load_cupy().cuda.Device(i).pci_bus_id}" for i in indices)
    return Offer(indices, identities, nccl.library() is not None)


def _share(offers: list[Offer], rank: int) -> slice:
    """Ranks that see the same GPUs divide them by their order on the node, or double up if there are too few."""
    peers = [other for other, offer in enumerate(offers) if offer.identities == offers[rank].identities]
    place, gpus = peers.index(rank), len(offers[rank].indices)
    if gpus < len(peers):
        return slice(place % gpus, place % gpus + 1)
    return slice(gpus * place // len(peers), gpus * (place + 1) // len(peers))


def place(comm: Comm, device: str, holder: int | None = None) -> Placement:
    offers = comm.share(lambda: [_offer(device, holder)], "the ranks' GPUs")
    layout = tuple(offer.identities[_share(offers, rank)] for rank, offer in enumerate(offers))
    used = [gpu for own in layout for gpu in own]
    obstacle = ""
    if len(set(used)) < len(used):
        obstacle = "ranks share a GPU"
    elif len(used) > 1 and not all(offer.nccl for offer in offers):
        obstacle = "NCCL is not installed"
    indices = offers[comm.rank].indices[_share(offers, comm.rank)]
    return Placement(indices, layout, max(map(used.count, layout[comm.rank])), obstacle)
