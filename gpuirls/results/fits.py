"""The result of many fits of one design: to several responses, groups or quantiles."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, overload

import numpy as np

from gpuirls.errors import ConvergenceWarning, RankWarning, SeparationWarning, listing, printable
from gpuirls.inference.significance import Reference
from gpuirls.results import coefficient_plots
from gpuirls.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# What a member's warning says of it, from the gravest.
_TROUBLES: dict[type[Warning], str] = {
    SeparationWarning: "separated",
    ConvergenceWarning: "not converged",
    RankWarning: "with aliased columns",
    Warning: "with other warnings",
}
_NUMBERS = np.dtype([("converged", bool), ("nobs", float), ("student", bool), ("df", float)])


@dataclass
class Collection:
    """What `Fits` holds, as a model fills it in."""

    key_names: tuple[str, ...]  # with several, each key is a tuple
    keys: list[Hashable]
    names: tuple[str, ...]
    params: np.ndarray
    bse: np.ndarray
    numbers: np.ndarray  # a record of `_NUMBERS` for each member
    made: dict[int, Fit] = field(default_factory=dict)
    warnings: dict[int, list[Warning]] = field(default_factory=dict)
    make: Callable[[int], Fit] | None = None  # gives a member that has not been `made`
    remakers: dict[int, Callable[[], Fit]] = field(default_factory=dict)  # for members that are too large to keep

    @classmethod
    def empty(cls, key_names: tuple[str, ...], keys: Iterable[Hashable], names: tuple[str, ...]) -> "Collection":
        shape = len(keys := list(keys)), len(names)
        return cls(
            key_names, keys, names, np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(len(keys), _NUMBERS)
        )

    def put(
        self, member: int, fit: Fit, warnings: Sequence[Warning] = (), remake: Callable[[], Fit] | None = None
    ) -> None:
        """With `remake`, only the fit's numbers are kept, and that gives the fit whenever it is asked for."""
        if remake:
            self.remakers[member] = remake
        else:
            self.made[member] = fit
        self.params[member], self.bse[member] = fit.params, fit.bse
        self.numbers[member] = fit.converged, fit.nobs, *fit._reference
        if warnings:
            self.warnings[member] = list(warnings)

    def fit(self, member: int) -> Fit:
        if member in self.remakers:
            return self.remakers[member]()
        if member not in self.made:
            assert self.make
            self.made[member] = self.make(member)
        return self.made[member]

    def summary_warning(self) -> list[Warning]:
        """One that counts the members' own, if there are any. It is of the gravest kind among them."""
        keys: dict[type[Warning], list[Hashable]] = {kind: [] for kind in _TROUBLES}
        for member, own in sorted(self.warnings.items()):
            keys[next(kind for kind in keys if any(isinstance(each, kind) for each in own))].append(self.keys[member])
        found = {kind: own for kind, own in keys.items() if own}
        if not found:
            return []
        counts = "; ".join(
            f"{len(own):,} {_TROUBLES[kind]} ({listing(map(repr, own), 3)})" for kind, own in found.items()
        )
        gravest = next(iter(found))
        text = f"{len(self.warnings):,} of {len(self.keys):,} fits are marked: {counts}. See .problems for the causes."
        if others := keys[Warning]:  # whose count alone says nothing of their kind
            text += f" That of {others[0]!r} is: {self.warnings[self.keys.index(others[0])][0]}"
        return [(UserWarning if gravest is Warning else gravest)(text)]

    def __getstate__(self) -> dict[str, object]:
        made = {member: self.fit(member) for member in range(len(self.keys))}
        return vars(self) | {"made": made, "make": None, "remakers": {}}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"remakers": {}} | state)  # which an earlier release's pickle lacks


class Fits(Sequence[Fit]):
    """A sequence of `Fit`, all with the same coefficients' names, which `glm_many` and `quantile` return.

    Attributes
    ----------
    keys : list
        Each member's response, group or `tau`. Groups are sorted, and are tuples if several columns define them.
    names : tuple of str
        The coefficients' names.
    params, bse : ndarray
        A row of coefficients, or of standard errors, for each member. One that could not be fitted has NaN.
    converged : ndarray of bool
        Whether each member reached a verified solution.
    problems : dict
        By key, the warnings or the error that a member would have given alone.

    Examples
    --------
    >>> import gpuirls
    >>> data = {"shop": list("aaabbb"), "price": [1, 2, 3, 1, 2, 4], "sales": [9, 6, 2, 20, 14, 8]}
    >>> fits = gpuirls.glm_many("sales ~ price", data, by="shop", family="poisson")
    >>> fits
    <gpuirls.Fits: 2 fits by shop, 2 coefficients, all converged>
    >>> fits.keys, fits.params.round(2).tolist()
    (['a', 'b'], [[2.92, -0.66], [3.29, -0.31]])
    >>> fits[fits.keys.index("b")].nobs
    3
    """

    def __init__(self, _collection: Collection) -> None:
        self._collection = own = _collection
        self.keys, self.names, self.params, self.bse = list(own.keys), own.names, own.params, own.bse
        self.converged = own.numbers["converged"].copy()
        self.problems = {own.keys[member]: " ".join(map(str, own.warnings[member])) for member in sorted(own.warnings)}
        for array in (self.params, self.bse, self.converged):
            array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.params)

    @overload
    def __getitem__(self, index: int) -> Fit: ...
    @overload
    def __getitem__(self, index: slice) -> "Fits": ...
    def __getitem__(self, index: int | slice) -> "Fit | Fits":
        own = self._collection
        if not isinstance(index, slice | int | np.integer):
            raise TypeError(f"Fits are numbered by place. For a key, use fits[fits.keys.index({index!r})].")
        if not isinstance(index, slice):
            if not -len(self) <= index < len(self):
                raise IndexError(f"There is no fit {index} among {len(self):,}.")
            return own.fit(int(index) % len(self))
        members = range(len(self))[index]
        return Fits(
            replace(
                own,
                **{name: getattr(own, name)[index] for name in ("keys", "params", "bse", "numbers")},
                made={},
                remakers={},
                warnings={
                    place: own.warnings[member] for place, member in enumerate(members) if member in own.warnings
                },
                make=lambda place: own.fit(members[place]),
            )
        )

    def __repr__(self) -> str:
        failed, keys = len(self) - int(self.converged.sum()), printable(", ".join(self._collection.key_names))
        state = f"{failed:,} NOT converged" if failed else "all converged"
        return f"<gpuirls.Fits: {len(self):,} fits by {keys}, {len(self.names)} coefficients, {state}>"

    def _reference(self) -> Reference:
        numbers = self._collection.numbers
        return Reference(bool(numbers["student"].any()), numbers["df"][:, None])

    def to_frame(self, alpha: float = 0.05) -> "pd.DataFrame":
        """All the coefficient tables, as one data frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence level of the limits.

        Returns
        -------
        pandas.DataFrame
            Indexed by key and term, with the columns of `Fit.to_frame`, and each member's `nobs` and `converged`.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"shop": list("aaabbb"), "price": [1, 2, 3, 1, 2, 4], "sales": [9, 6, 2, 20, 14, 8]}
        >>> fits = gpuirls.glm_many("sales ~ price", data, by="shop", family="poisson")
        >>> fits.to_frame().xs("price", level="term")["estimate"].round(2).to_dict()
        {'a': -0.66, 'b': -0.31}
        """
        import pandas as pd  # slow to import, and a fit from arrays has no other need of it

        own, width = self._collection, len(self.names)
        columns = {
            name: values.ravel() for name, values in self._reference().table(self.params, self.bse, alpha).items()
        }
        nobs = own.numbers["nobs"]
        columns |= {
            "nobs": (nobs if (nobs % 1).any() else nobs.astype(int)).repeat(width),
            "converged": self.converged.repeat(width),
        }
        levels = zip(*own.keys, strict=True) if len(own.key_names) > 1 and own.keys else [own.keys] * len(own.key_names)
        index = [pd.Index(list(level)).repeat(width) for level in levels] + [pd.Index(list(self.names) * len(self))]
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays(index, names=[*own.key_names, "term"]))

    def plot_coefficients(self, terms: str | Sequence[str] | None = None, *, alpha: float = 0.05) -> "Figure":
        """Plot each coefficient across the members, with its confidence limits. It needs Matplotlib.

        Quantiles are drawn along `tau`. Groups and responses are ranked by their estimates. A member that has not
        converged is left out.

        Parameters
        ----------
        terms : str or list of str, optional
            The names of coefficients or of whole terms. The default is all but the intercept.
        alpha : float, default 0.05
            One less the confidence level.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each coefficient.

        Examples
        --------
        >>> import gpuirls
        >>> data = {"shop": list("aaabbb"), "price": [1, 2, 3, 1, 2, 4], "sales": [9, 6, 2, 20, 14, 8]}
        >>> fits = gpuirls.glm_many("sales ~ price", data, by="shop", family="poisson")
        >>> [axes.get_title() for axes in fits.plot_coefficients().axes]
        ['price']
        """
        table, own = self._reference().table(self.params, self.bse, alpha), self._collection
        shown = coefficient_plots.Across(
            own.key_names, own.keys, self.converged, is_ordered=self[0].model == "quantile"
        )
        return coefficient_plots.across_members(self[0], terms, table, shown)
