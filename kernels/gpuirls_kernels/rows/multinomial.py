"""The multinomial logit. y is a class from 0 to K. Class 0 is the base, whose predictor is zero."""

from gpuirls_kernels.arguments import read, triangle, write
from gpuirls_kernels.code import factory
from gpuirls_kernels.primitives import exp, log
from gpuirls_kernels.rows import JointRow, JointTerms, Nothing, Observation, Predictors
from gpuirls_kernels.rows.generic import Fold, Separation, in_fold


@factory
def fit() -> JointRow[Fold, Nothing]:
    """With p_k = exp(eta_k) / (1 + sum_j exp(eta_j)), for the rows in a fold:

    loss = -w log p_y
    score_k = w (1[y = k] - p_k)
    curvature_ab = w p_a (1[a = b] - p_b)
    """

    def terms(predictors: Predictors, observation: Observation, fold: Fold) -> JointTerms[Nothing]:
        weight = observation.weight if in_fold(observation.extra, fold) else 0.0
        eta, probability = predictors.eta, predictors.scratch

        largest = observed = 0.0  # the largest predictor is subtracted from all, so that no exponential overflows
        for k in range(predictors.size):
            largest = max(largest, read(eta, k))
            observed = read(eta, k) if observation.y == k + 1 else observed
        for k in range(predictors.size):  # apart from their sum, which would keep this loop from vectorizing
            write(probability, k, exp(read(eta, k) - largest))
        total = exp(-largest)
        for k in range(predictors.size):
            total += read(probability, k)

        share = 1.0 / total
        for k in range(predictors.size):
            p = read(probability, k) * share
            write(probability, k, p)
            write(predictors.score, k, weight * ((1.0 if observation.y == k + 1 else 0.0) - p))
        if predictors.wants_curvature:
            for a in range(predictors.size):
                weighted = weight * read(probability, a)
                for b in range(a):
                    write(predictors.curvature, triangle(a, b), -weighted * read(probability, b))
                write(predictors.curvature, triangle(a, a), weighted * (1.0 - read(probability, a)))

        # One predictor's Pearson residual has a mean square of one.
        return JointTerms(weight * (log(total) + (largest - observed)), weight, Nothing())

    return JointRow(terms, Fold, Nothing)


@factory
def separation() -> JointRow[Nothing, Separation]:
    """Along a direction, a row gains where its own class's predictor pulls ahead of another's, and loses otherwise."""

    def terms(predictors: Predictors, observation: Observation, parameters: Nothing) -> JointTerms[Separation]:
        observed = 0.0
        for k in range(predictors.size):
            observed = read(predictors.eta, k) if observation.y == k + 1 else observed
            write(predictors.score, k, 0.0)
        gained, harmed = max(observed, 0.0) ** 2, min(observed, 0.0) ** 2  # against the base class
        for k in range(predictors.size):
            lead = observed - read(predictors.eta, k)
            gained, harmed = gained + max(lead, 0.0) ** 2, harmed + min(lead, 0.0) ** 2
        return JointTerms(0.0, 0.0, Separation(gained, harmed))

    return JointRow(terms, Nothing, Separation)
