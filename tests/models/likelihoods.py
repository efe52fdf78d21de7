"""Each model's log-likelihood in plain NumPy, with derivatives by differences, to check fits against."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln, log_softmax

_STEP = 1e-4  # of the five-point rule, whose error is then about 1e-12


def derivative(function, at):
    """Gives the function's derivatives along the last axis."""
    weights = {-2: 1, -1: -8, 1: 8, 2: -1}
    columns = [
        sum(weight * function(at + shift * _STEP * unit) for shift, weight in weights.items()) / (12 * _STEP)
        for unit in np.eye(len(at))
    ]
    return np.stack(columns, axis=-1)


def count_law(y, eta, theta=None):
    if theta is None:
        return y * eta - np.exp(eta) - gammaln(y + 1)
    log_total = np.logaddexp(np.log(theta), eta)
    return (
        gammaln(y + theta)
        - gammaln(theta)
        - gammaln(y + 1)
        + theta * (np.log(theta) - log_total)
        + y * (eta - log_total)
    )


@dataclass
class Likelihood:
    """Its parameters are those of the fit, then any absorbed effects, then log theta if that is free."""

    x: np.ndarray  # the slopes' columns
    y: np.ndarray
    kind: str  # "count", "ordinal" or "multinomial"
    levels: np.ndarray | None = None  # of an absorbed factor, in place of the intercept
    z: np.ndarray | None = None  # the inflation's slopes' columns
    free_theta: bool = False

    @property
    def design(self):
        if self.levels is None:
            return np.column_stack([np.ones(len(self.y)), self.x])
        return np.column_stack([self.x, np.eye(self.levels.max() + 1)[self.levels]])

    def by_row(self, parameters):
        y, design, rows = self.y, self.design, np.arange(len(self.y))
        if self.kind == "ordinal":
            slopes, cuts = np.split(parameters, [self.x.shape[1]])
            below = expit(np.r_[-np.inf, cuts, np.inf] - (self.x @ slopes)[:, None])
            return np.log(below[rows, y + 1] - below[rows, y])
        if self.kind == "multinomial":
            eta = design @ parameters.reshape(-1, design.shape[1]).T
            return log_softmax(np.column_stack([np.zeros(len(y)), eta]), axis=1)[rows, y]
        theta = np.exp(parameters[-1]) if self.free_theta else None
        counts = count_law(y, design @ parameters[: design.shape[1]], theta)
        if self.z is None:
            return counts
        intercept, *slopes = parameters[design.shape[1] :][: 1 + self.z.shape[1]]
        extra = expit(intercept + self.z @ slopes)
        return np.log((y == 0) * extra + (1 - extra) * np.exp(counts))

    def working_weights(self, parameters):
        """Gives the expected curvature of each row of a plain count."""
        mean = np.exp(self.design @ parameters[: self.design.shape[1]])
        return mean / (1 + mean / np.exp(parameters[-1])) if self.free_theta else mean

    def jeffreys(self, parameters):
        return np.linalg.slogdet(self.design.T * self.working_weights(parameters) @ self.design)[1] / 2

    def covariance(self, parameters, free, cov, clusters):
        """Gives that of the `free` parameters. As in MASS, a plain count's takes theta as known."""
        is_plain = self.kind == "count" and self.z is None
        free = free & (np.arange(len(free)) < self.design.shape[1]) if is_plain else free
        scores = derivative(self.by_row, parameters)[:, free]
        if is_plain:
            design, weights = self.design[:, free[: self.design.shape[1]]], self.working_weights(parameters)
            bread = np.linalg.inv(design.T * weights @ design)
        else:
            hessian = derivative(lambda at: derivative(lambda own: self.by_row(own).sum(), at), parameters)
            bread = np.linalg.inv(-hessian[np.ix_(free, free)])
        if cov == "HC3":
            scores = scores / (1 - weights * ((design @ bread) * design).sum(axis=1))[:, None]
        whole = np.full((len(free), len(free)), np.nan)
        whole[np.ix_(free, free)] = (
            bread if cov == "model" else bread @ meat_of(scores, clusters if cov == "cluster" else None) @ bread
        )
        return whole


def meat_of(scores, clusters=None):
    if clusters is None:
        return scores.T @ scores
    totals = np.array([scores[clusters == own].sum(axis=0) for own in np.unique(clusters)])
    return len(totals) / (len(totals) - 1) * totals.T @ totals


def distance_from_optimum(gradient, parameters, l1, lower, upper):
    """Gives how far zero lies outside the subgradients, for a smooth part with this `gradient`."""
    least = gradient + np.where(parameters == 0, -l1, l1 * np.sign(parameters))
    most = gradient + np.where(parameters == 0, l1, l1 * np.sign(parameters))
    least, most = np.where(parameters == lower, -np.inf, least), np.where(parameters == upper, np.inf, most)
    assert ((lower <= parameters) & (parameters <= upper)).all()
    return max(itertools.chain([0.0], least, -most))
