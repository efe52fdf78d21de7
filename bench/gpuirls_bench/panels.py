"""Simulated panels: workers in firms, shops in weeks, and trade between countries. Their rows are shuffled."""

import numpy as np
import pandas as pd

SLOPES = {"x1": 0.3, "x2": -0.2, "x3": 0.1, "x4": 0.05}
_YEARS, _WORKERS_A_FIRM = 8, 20
_MOVERS = 0.05  # of the workers in each year, where the panel is poorly connected
_NEIGHBOURS = np.array([-3, -2, -1, 1, 2, 3])  # the firms that they move to, on a ring
_EFFECTS_DEVIATION = 0.4
_WEEKS = 50


def _with_response(keys: dict[str, np.ndarray], family: str, rng: np.random.Generator) -> pd.DataFrame:
    """The columns lean on the effects, so a fit that is careless with those has wrong slopes."""
    order = rng.permutation(len(next(iter(keys.values()))))
    columns = {name: codes[order] for name, codes in keys.items()}
    effects = sum(_EFFECTS_DEVIATION * rng.standard_normal(codes.max() + 1)[codes] for codes in columns.values())
    eta = effects
    for name, slope in SLOPES.items():
        columns[name] = rng.standard_normal(len(order)) + effects / 2
        eta = eta + slope * columns[name]
    columns["y"] = (
        rng.poisson(np.exp(eta)).astype(float) if family == "poisson" else eta + rng.standard_normal(len(order))
    )
    return pd.DataFrame(columns, copy=False)


def workers_in_firms(rows: int, family: str, well_connected: bool) -> pd.DataFrame:
    """In a well connected panel, each year's firm is drawn from them all."""
    rng, workers = np.random.default_rng(0), rows // _YEARS
    firms = max(workers // _WORKERS_A_FIRM, len(_NEIGHBOURS) + 1)
    firm = rng.integers(0, firms, (workers, _YEARS))
    if not well_connected:
        firm[:, 1:] = rng.choice(_NEIGHBOURS, (workers, _YEARS - 1)) * (rng.random((workers, _YEARS - 1)) < _MOVERS)
        firm = firm.cumsum(axis=1) % firms
    worker, year = np.divmod(np.arange(workers * _YEARS), _YEARS)
    return _with_response({"worker": worker, "firm": firm.ravel(), "year": year}, family, rng)


def shops_in_weeks(rows: int, shops: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return _with_response({"shop": rng.integers(0, shops, rows), "week": rng.integers(0, _WEEKS, rows)}, "poisson", rng)


def gravity(countries: int, years: int, seed: int = 0) -> pd.DataFrame:
    """Flows over many orders of size, with many zeros. Some pairs never trade, some exporters stop for a year, and no
    pair trades under an embargo."""
    rng = np.random.default_rng(seed)
    exporter, importer, year = (codes.ravel() for codes in np.indices((countries, countries, years)))
    size, closeness = 1.5 * rng.standard_normal((countries, years)), rng.standard_normal((countries, countries))
    treaty, tariff = (
        1.0 * (year >= rng.integers(0, 3 * years, (countries, countries))[exporter, importer]),
        rng.random(len(year)),
    )
    eta = size[exporter, year] + size[importer, year] + closeness[exporter, importer] + 0.4 * treaty - tariff
    embargo, is_closed = rng.random(len(year)) < 0.01, rng.random((countries, years)) < 0.03
    trades = (eta + rng.logistic(size=len(year)) > -2) & ~embargo & ~is_closed[exporter, year]
    flows = pd.DataFrame(
        {
            "exporter": [f"country {code}" for code in exporter],
            "importer": [f"country {code}" for code in importer],
            "year": 2000 + year,
            "treaty": treaty,
            "tariff": tariff,
            "embargo": 1.0 * embargo,
            "trade": 1000 * np.exp(eta) * rng.gamma(2, 1 / 2, len(year)) * trades,
        }
    )
    return flows[exporter != importer].sample(frac=1, random_state=rng).reset_index(drop=True)
