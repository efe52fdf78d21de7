"""Tables of results, as text, JSON and plots."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuirls import versions

Draw = Callable[[Any, list[dict[str, Any]]], None]  # of a Matplotlib axis and a table's rows


@dataclass(frozen=True)
class Settings:
    full: bool = False
    only: tuple[str, ...] = ()
    repeats: int = 3
    shrink: float = 1.0
    fremtpl: str | None = None

    def wants(self, name: str) -> bool:
        return not self.only or any(word.lower() in name.lower() for word in self.only)

    def rows(self, count: float, least: int = 200) -> int:
        return max(int(count / self.shrink), min(int(count), least))


def _cell(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or "-"
    if isinstance(value, bool):
        return "yes" if value else "NO"
    return f"{value:,.0f}" if isinstance(value, int) or 1000 <= abs(value) < 1e12 else f"{value:.3g}"


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[dict[str, Any]]
    note: str = ""
    draw: Draw | None = None

    def __str__(self) -> str:
        names = list(dict.fromkeys(name for row in self.rows for name in row))
        cells = [names, *([_cell(row.get(name)) for name in names] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        sides = ["<" if any(isinstance(row.get(name), str) for row in self.rows) else ">" for name in names]
        lines = [
            "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True)).rstrip()
            for row in cells
        ]
        return "\n".join([self.title, *lines, *[self.note] * bool(self.note)])

    def plain(self) -> dict[str, Any]:
        return {"title": self.title, "rows": self.rows, "note": self.note}


def environment() -> dict[str, Any]:
    names = ("numpy", "scipy", "numba", "glum", "scikit-learn", "statsmodels", "lifelines", "mpi4py", "numba-cuda")
    return versions.processor() | {"versions": versions.packages(names)}


def describe(machine: dict[str, Any], settings: Settings) -> str:
    text = "{processor}, {threads} threads, {memory}\n".format(**machine)
    text += ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    return text + f"\nA trial run: every size is divided by {settings.shrink:g}." * (settings.shrink > 1)


def bars(label: str, value: str) -> Draw:
    def draw(axis: Any, rows: list[dict[str, Any]]) -> None:
        shown = [row for row in rows if row.get(value) is not None]
        axis.bar_label(axis.barh([str(row[label]) for row in shown], [row[value] for row in shown]), fmt=" %.3g")
        axis.invert_yaxis()
        axis.margins(x=0.12)
        axis.set_xlabel(value)

    return draw


def curves(x: str, *ys: str, by: tuple[str, ...] = (), label: str = "") -> Draw:
    """Log-log lines: one for each of `ys` in each group of rows that agree on `by`."""

    def draw(axis: Any, rows: list[dict[str, Any]]) -> None:
        for index, group in enumerate(dict.fromkeys(tuple(row[name] for name in by) for row in rows)):
            for y in ys:
                own = [row for row in rows if tuple(row[name] for name in by) == group and row.get(y)]
                axis.loglog(
                    [row[x] for row in own],
                    [row[y] for row in own],
                    "os^"[index // 4 % 3] + "-",
                    label=", ".join(map(str, group or (y,))),
                )
        axis.set(xlabel=x, ylabel=label or ys[0])
        axis.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))

    return draw


def save_plot(table: Table, path: Path) -> None:
    from matplotlib.figure import Figure

    assert table.draw
    figure = Figure(figsize=(9, 5), layout="constrained")
    table.draw(figure.subplots(), table.rows)
    figure.suptitle(table.title, wrap=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
