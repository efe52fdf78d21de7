"""The options that give `wls` and `irls` a weight matrix that is not diagonal."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpuirls.design.banded import Banded
from gpuirls.design.local_rows import LocalRows
from gpuirls.errors import DataError, choice
from gpuirls.options import Common, PerRow, TableLike
from gpuirls.ranks import Comm
from gpuirls.solvers.banded import Coupling


@dataclass(frozen=True)
class Weighting:
    """The weight matrix R'SR, where S is diagonal or banded, and R may be absent."""

    weights: Banded | PerRow  # S
    transform: TableLike  # R
    decomposition: str

    @property
    def banded(self) -> bool:
        """Whether the banded solver runs. By columns, it takes a diagonal too."""
        return isinstance(self.weights, Banded) or self.decomposition == "columns"

    @property
    def couples_rows(self) -> bool:
        """Whether each row is tied to its place among the others."""
        return self.banded or self.transform is not None

    @property
    def settings(self) -> dict[str, str | int]:
        """Only those that differ from plain weights."""
        settings: dict[str, str | int] = {}
        if self.decomposition != "rows":
            settings["decomposition"] = choice("decomposition", self.decomposition, ("rows", "columns"))
        if isinstance(self.weights, Banded):
            settings["diagonals"] = len(self.weights.diagonals)
        if self.transform is not None:
            settings["transform"] = "given"
        return settings

    def for_loading(self, options: Common) -> Common:
        """The options as the loader should see them."""
        loading = options.copy()
        # Beside a transform, an array of weights belongs to the rows of RX, and not to the data's own.
        if isinstance(self.weights, Banded) or (self.transform is not None and not isinstance(self.weights, str)):
            loading["weights"] = None
        loading["missing"] = options.get("missing") or ("raise" if self.couples_rows else None)
        return loading

    def refuse_sandwich(self, cov: str) -> None:
        if (self.banded and cov != "model") or (self.transform is not None and cov == "cluster"):
            raise DataError(f"cov={cov!r} assumes rows that the weight matrix does not couple.")

    def arrange(self, data: LocalRows, comm: Comm, coupling: Coupling) -> LocalRows:
        """Applies R to the rows, and tells `coupling` this rank's part of S."""
        if not self.couples_rows:
            return data
        from gpuirls.design.loading.row_transform import in_order, transformed  # it loads scipy.sparse, which is slow

        if self.transform is not None:
            data = transformed(data, comm, self.transform, None if isinstance(self.weights, Banded) else self.weights)
        if self.banded:
            data, rows_by_rank = in_order(data, comm, "A banded weight matrix")
            coupling.following = sum(rows_by_rank[comm.rank + 1 :])
            coupling.prior = self._as_banded(data)
        return data

    def _as_banded(self, data: LocalRows) -> Banded:
        if isinstance(self.weights, Banded):
            return self.weights
        diagonal = data.parts[0].load().weights if data.parts else None
        return Banded([1.0 if diagonal is None else diagonal])


def ties_rows(arguments: Mapping[str, Any]) -> bool:
    """Whether a call with these arguments ties each row to its place among the others."""
    decomposition = arguments.get("decomposition", "rows")
    return Weighting(arguments.get("weights"), arguments.get("transform"), decomposition).couples_rows
