"""Tables of results, as text, JSON and plots."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from gpuirls import versions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row: TypeAlias = dict[str, Any]  # by heading: text, a number, a truth or None. Its type differs from column to column.
Draw: TypeAlias = Callable[["Axes", list[Row]], None]

_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "glum",
    "scikit-learn",
    "statsmodels",
    "lifelines",
    "pyfixest",
    "skglm",
    "mpi4py",
    "numba-cuda",
)
_INCHES_A_BAR = 0.27
_MARKERS = "os^"
_GROUPS_PER_MARKER = 4  # Matplotlib's ten colours repeat, so a marker tells later groups from earlier ones


class Environment(versions.Host):
    versions: dict[str, str]


@dataclass(frozen=True)
class Settings:
    """The flags of `gpuirls bench`."""

    full: bool = False
    only: tuple[str, ...] = ()
    repeats: int = 3
    shrink: float = 1.0
    fremtpl: str | None = None
    seed: int = 0
    adelie: str | None = None  # a Python that has it
    device: str = "cpu"

    def wants(self, name: str) -> bool:
        return not self.only or any(word.lower() in name.lower() for word in self.only)

    def rows(self, count: float, least: int = 200) -> int:
        """A size, shrunk for a trial run, but not to below `least`."""
        return max(int(count / self.shrink), min(int(count), least))


def _cell(value: str | float | None) -> str:
    if value is None or isinstance(value, str):
        return value or "-"
    if isinstance(value, bool):
        return "yes" if value else "NO"
    return f"{value:,.0f}" if isinstance(value, int) or 1000 <= abs(value) < 1e12 else f"{value:.3g}"


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[Row]
    note: str = ""
    draw: Draw | None = None

    def __str__(self) -> str:
        names = list(dict.fromkeys(name for row in self.rows for name in row))
        cells = [names, *([_cell(row.get(name)) for name in names] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        alignments = ["<" if any(isinstance(row.get(name), str) for row in self.rows) else ">" for name in names]
        lines = [
            "  ".join(
                f"{cell:{align}{width}}" for cell, align, width in zip(row, alignments, widths, strict=True)
            ).rstrip()
            for row in cells
        ]
        if self.note:
            lines.append(self.note)
        return "\n".join([self.title, *filter(None, lines)])

    def plain(self) -> dict[str, object]:
        """For JSON."""
        return {"title": self.title, "rows": self.rows, "note": self.note}


def environment() -> Environment:
    return {**versions.processor(), "versions": versions.packages(_PACKAGES)}


def describe(machine: Environment, settings: Settings) -> str:
    lines = [
        "{processor}, {threads} threads, {memory}".format(**machine),
        ", ".join(f"{name} {version}" for name, version in machine["versions"].items()),
    ]
    if settings.shrink > 1:
        lines.append(f"A trial run: every size is divided by {settings.shrink:g}.")
    return "\n".join(lines)


def bars(label: str, value: str) -> Draw:
    """A bar for each row. The arguments are headings."""

    def draw(axis: "Axes", rows: list[Row]) -> None:
        shown = [row for row in rows if row.get(value) is not None]
        axis.bar_label(axis.barh([str(row[label]) for row in shown], [row[value] for row in shown]), fmt=" %.3g")
        axis.invert_yaxis()
        axis.margins(x=0.12)
        axis.set_xlabel(value)

    return draw


def curves(x: str, *ys: str, by: tuple[str, ...] = (), label: str = "") -> Draw:
    """Log-log lines: one for each of `ys` in each group of rows that agree on `by`."""

    def group_of(row: Row) -> tuple[object, ...]:
        return tuple(row[name] for name in by)

    def draw(axis: "Axes", rows: list[Row]) -> None:
        for index, group in enumerate(dict.fromkeys(map(group_of, rows))):
            marker = _MARKERS[index // _GROUPS_PER_MARKER % len(_MARKERS)]
            for y in ys:
                points = [row for row in rows if group_of(row) == group and row.get(y)]
                name = ", ".join(map(str, group)) if group else y
                axis.loglog([row[x] for row in points], [row[y] for row in points], marker=marker, label=name)
        axis.set(xlabel=x, ylabel=label or ys[0])
        axis.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))

    return draw


def save_plot(table: Table, path: Path) -> None:
    from matplotlib.figure import Figure  # optional

    assert table.draw
    figure = Figure(figsize=(9, max(5, _INCHES_A_BAR * len(table.rows))), layout="constrained")
    table.draw(figure.subplots(), table.rows)
    figure.suptitle(table.title, wrap=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
