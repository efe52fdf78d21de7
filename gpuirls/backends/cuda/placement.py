"""Which GPUs each rank uses, and whether NCCL can merge their sums."""

import socket
from dataclasses import dataclass
from typing import NamedTuple

from gpuirls.backends.cuda import runtime
from gpuirls.comm import nccl
from gpuirls.errors import DeviceError
from gpuirls.ranks import Comm


class Identity(NamedTuple):
    """The same in every process, whatever CUDA_VISIBLE_DEVICES says."""

    host: str
    pci_address: str  # MIG slices of one card share it
    uuid: str

    @classmethod
    def of(cls, index: int) -> "Identity":
        """It does not open the GPU."""
        card = runtime.card(index)
        return cls(socket.gethostname(), card.pci_address, card.uuid)


class _Offer(NamedTuple):
    """The GPUs that one rank may use."""

    indices: tuple[int, ...]
    identities: tuple[Identity, ...]
    most: int | None  # that its rows are worth
    has_nccl: bool


@dataclass(frozen=True)
class Placement:
    indices: tuple[int, ...]
    layout: tuple[tuple[Identity, ...], ...]  # every rank's GPUs
    tenants: int  # the most ranks on one of this rank's GPUs
    obstacle: str  # why NCCL does not merge, if there is anything to merge

    @property
    def uses_nccl(self) -> bool:
        return sum(map(len, self.layout)) > 1 and not self.obstacle

    def describe(self, merging: str, tree: bool) -> str:
        """`merging` is how ranks merge without NCCL."""
        ranks, gpus = len(self.layout), len({gpu for own in self.layout for gpu in own})
        text = f"{ranks} ranks on " * (ranks > 1) + f"{gpus} GPU{'s' * (gpus > 1)}"
        if self.obstacle:
            return f"{text}, {merging if ranks > 1 else 'merged on the host'} ({self.obstacle})"
        return text + (f", NCCL {'tree' if tree else 'allreduce'}" if self.uses_nccl else "")


def place(comm: Comm, device: str, holder: int | None = None, most: int | None = None) -> Placement:
    """`holder` is the GPU that X is on already. This rank takes no more than `most` GPUs."""
    offers = comm.share(lambda: [_offer(device, holder, most, comm.allowance.gpus)], "the ranks' GPUs")
    layout = tuple(offer.identities[_share(offers, rank)][: offer.most] for rank, offer in enumerate(offers))
    indices = offers[comm.rank].indices[_share(offers, comm.rank)][:most]
    used = [gpu for own in layout for gpu in own]
    obstacle = _obstacle(used, all(offer.has_nccl for offer in offers))
    return Placement(indices, layout, max(map(used.count, layout[comm.rank])), obstacle)


def _obstacle(used: list[Identity], has_nccl: bool) -> str:
    if len(set(used)) < len(used):
        return "ranks share a GPU"
    if len({(gpu.host, gpu.pci_address) for gpu in used}) < len(used):
        return "NCCL does not join slices of one card"
    return "" if has_nccl or len(used) == 1 else "NCCL is not installed"


def _offer(device: str, holder: int | None, most: int | None, allowed: int | None) -> _Offer:
    visible, listed = runtime.count(), device.partition(":")[2]
    indices = tuple(dict.fromkeys(map(int, listed.split(",")))) if listed else tuple(range(visible))
    if max(indices) >= visible:
        raise DeviceError(
            f"device={device!r} asks for GPU {max(indices)}, but the visible ones are 0 to {visible - 1}."
        )
    if holder is not None and holder not in indices:
        raise DeviceError(f"X is on GPU {holder}, which device={device!r} leaves out.")
    if holder is not None:
        indices = (holder,)
    elif not listed:
        indices = indices[:allowed]
    return _Offer(indices, tuple(map(Identity.of, indices)), most, nccl.library() is not None)


def _share(offers: list[_Offer], rank: int) -> slice:
    """Ranks that see the same GPUs divide them by their order on the node, or double up if there are too few.

    If they see them in different orders, a launcher has put each rank's own first. dask-cuda shows its workers 0,1,2
    and 1,2,0 and 2,0,1.
    """
    seen = offers[rank].identities
    peers = [other for other, offer in enumerate(offers) if set(offer.identities) == set(seen)]
    if any(offers[peer].identities != seen for peer in peers):
        return slice(1)
    place, gpus = peers.index(rank), len(offers[rank].indices)
    if gpus < len(peers):
        return slice(place % gpus, place % gpus + 1)
    return slice(gpus * place // len(peers), gpus * (place + 1) // len(peers))
