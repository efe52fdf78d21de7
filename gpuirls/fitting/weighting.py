"""The options that give `wls` and `irls` a weight matrix that is not diagonal."""

from dataclasses import dataclass
from typing import Any

from gpuirls.design.banded import Banded
from gpuirls.design.local_rows import LocalRows
from gpuirls.errors import DataError, choice
from gpuirls.ranks import Comm
from gpuirls.solvers.banded import Coupling


@dataclass(frozen=True)
class Weighting:
    weights: Any
    transform: Any
    decomposition: str

    @property
    def banded(self) -> bool:
        """Whether the banded solver runs. By columns, it takes a diagonal too."""
        return isinstance(self.weights, Banded) or self.decomposition == "columns"

    @property
    def settings(self) -> dict[str, Any]:
        own: dict[str, Any] = (
            {"decomposition": choice("decomposition", self.decomposition, ("rows", "columns"))}
            if self.decomposition != "rows"
            else {}
        )
        own |= {"diagonals": len(self.weights.diagonals)} if isinstance(self.weights, Banded) else {}
        return own | ({} if self.transform is None else {"transform": "given"})

    def for_loading(self, options: Any) -> dict[str, Any]:
        """Weights that do not belong to the data's own rows are kept from the loader."""
        apart = isinstance(self.weights, Banded) or (self.transform is not None and not isinstance(self.weights, str))
        coupled = self.banded or self.transform is not None
        return {
            **options,
            "weights": None if apart else self.weights,
            "missing": options.get("missing") or ("raise" if coupled else None),
        }

    def refuse_sandwich(self, cov: str) -> None:
        if (self.banded and cov != "model") or (self.transform is not None and cov == "cluster"):
            raise DataError(f"cov={cov!r} assumes rows that the weight matrix does not couple.")

    def arrange(self, data: LocalRows, comm: Comm, coupling: Coupling) -> LocalRows:
        if self.transform is None and not self.banded:
            return data
        from gpuirls.design.row_transform import in_order, transformed

        if self.transform is not None:
            data = transformed(data, comm, self.transform, None if isinstance(self.weights, Banded) else self.weights)
        if self.banded:
            data, counts = in_order(data, comm, "A banded weight matrix")
            coupling.following = sum(counts[comm.rank + 1 :])
            prior = data.parts[0].load().weights if data.parts else None
            coupling.prior = (
                self.weights if isinstance(self.weights, Banded) else Banded([1.0 if prior is None else prior])
            )
        return data
