"""Writes shops.csv, the simulated table that the manual's examples use."""

import numpy as np
import pandas as pd

rng, n = np.random.default_rng(0), 2000
price, region, store = rng.uniform(1, 5, n), rng.choice(["north", "south", "west"], n), np.arange(n) // 4
eta = 1 - 0.3 * price + 0.4 * (region == "south") + 0.3 * rng.standard_normal(n)[store]
days, life = rng.integers(5, 30, n), np.exp(2 + eta) * rng.weibull(2, n)
columns = {"price": price, "region": region, "store": store, "week": np.arange(n) % 4, "days": days}
responses = {
    "sales": rng.poisson(days * np.exp(eta)),
    "profit": 10 * eta + rng.standard_t(3, n),
    "sold_out": np.where(eta + rng.logistic(size=n) > 0, "yes", "no"),
    "life": np.minimum(life, 12),
    "failed": 1 * (life < 12),
    "stars": 1 + np.digitize(2 * eta + rng.logistic(size=n), [-1.5, 0, 1, 2.5]),
    "returns": rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta))) * (rng.logistic(size=n) > 0.4 * price - 2),
}
pd.DataFrame(columns | responses).to_csv("shops.csv", index=False)
