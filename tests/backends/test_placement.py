"""How the ranks on a node divide its GPUs."""

import pytest

from gpuirls.backends.cuda import placement
from gpuirls.ranks import Allowance, Comm


class Among(Comm):
    """One of several ranks, which has already heard what GPUs each of them sees."""

    def __init__(self, rank, views):
        self.rank, self._views = rank, views

    def share(self, work, what):
        return [
            placement._Offer(
                tuple(range(len(view))), tuple(placement.Identity("node", gpu, gpu) for gpu in view), None, True
            )
            for view in self._views
        ]


@pytest.mark.parametrize(
    "views, expected",
    [
        (["abcd", "abcd"], ["ab", "cd"]),
        (["abc", "bca", "cab"], ["a", "b", "c"]),
        (["dabc", "bcda"], ["d", "b"]),  # only two of four workers hold rows
        (["ab", "ba", "ab"], ["a", "b", "a"]),
        (["ab", "cd", "ba", "cd"], ["a", "c", "b", "d"]),
        (["ba", "dc"], ["ba", "dc"]),
    ],
)
def test_ranks_divide_gpus_in_one_order_and_otherwise_take_their_first(views, expected):
    for rank, view in enumerate(views):
        found = placement.place(Among(rank, views), "cuda")
        assert "".join(view[index] for index in found.indices) == expected[rank]
        assert found.tenants == expected.count(expected[rank])
        assert found.uses_nccl == (len(set(expected)) == len(expected))


def test_an_allowance_limits_only_gpus_that_nobody_has_chosen(emulate):
    emulate(3)
    comm = Comm()
    comm.allowance = Allowance(gpus=1)
    assert placement.place(comm, "cuda").indices == (0,)
    assert placement.place(comm, "cuda:1,2").indices == (1, 2)
    assert placement.place(comm, "cuda", holder=2).indices == (2,)
