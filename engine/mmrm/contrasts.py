"""Standard errors and degrees of freedom for linear contrasts of the mixed model."""

from dataclasses import dataclass

import numpy as np

from readout.engine.arrays import Floats, chunks
from readout.engine.mmrm.curvature import Curvature, curvature
from readout.engine.mmrm.fit import Fit
from readout.engine.mmrm.likelihood import Evaluation, Likelihood, Moments, Sample
from readout.engine.mmrm.linear_algebra import invert


@dataclass(frozen=True)
class Contrasts:
    """Estimate, standard error and degrees of freedom, each (m,)."""

    estimate: Floats
    se: Floats
    df: Floats


def estimate_contrasts(sample: Sample, fit: Fit, rows: Floats, variance: str) -> Contrasts:
    """Inference for ``rows @ beta``, with ``rows`` (m, p).

    Satterthwaite: the variance is l'Fl, and df = 2 (l'Fl)^2 / g'Wg, where g is the gradient of
    l'Fl in the covariance parameters and W the inverse of their observed information.
    Kenward-Roger adjusts F; for a single contrast its df are Satterthwaite's.
    """
    likelihood = Likelihood(sample)
    moments = likelihood.moments(np.ones((1, len(sample.group))))
    at = likelihood.evaluate(fit.sigma[None], moments)
    working = rows @ likelihood.basis
    covariance = at.beta_covariance[0]
    if variance == "sandwich":
        return Contrasts(rows @ fit.beta, *_sandwich(likelihood, at, working))
    family = sample.family(fit.structure)
    bent = curvature(likelihood, family, fit.theta, moments, at)
    parameter_covariance = 2 * invert(bent.observed)[0]

    turned = working @ covariance
    model_variance = (turned * working).sum(axis=1)
    slopes = ((turned @ bent.information_slopes) * turned).sum(axis=2)
    df = 2 * model_variance**2 / (slopes * (parameter_covariance @ slopes)).sum(axis=0)
    if variance == "kenward-roger":
        inflation = _kenward_roger(likelihood, moments, at, bent, parameter_covariance)
        model_variance = model_variance + 2 * ((turned @ inflation) * turned).sum(axis=1)
    return Contrasts(rows @ fit.beta, np.sqrt(model_variance), df)


def _kenward_roger(
    likelihood: Likelihood, moments: Moments, at: Evaluation, bent: Curvature, weight: Floats
) -> Floats:
    """(p, p): the sum of W_ij (Q_ij - P_i F P_j), section 2 of Kenward and Roger (1997).

    This is the linear form, without R_ij: it does not depend on the parameterisation, and it is
    what SAS computes for an unstructured covariance.
    """
    precision = at.precision[0]
    partners = np.tensordot(weight, bent.directions, axes=1)
    middle = np.zeros(precision.shape)
    for chunk in chunks(len(weight), precision.size):
        first, second = (e[chunk][:, likelihood.group] for e in (bent.directions, partners))
        middle += (first @ precision @ second).sum(axis=0)
    direct = likelihood.cross_design((precision @ middle @ precision)[None], moments.zz)[0]
    slopes = bent.information_slopes
    crossed = slopes @ at.beta_covariance[0] @ np.tensordot(weight, slopes, axes=1)
    return np.asarray(direct - crossed.sum(axis=0))


def _sandwich(likelihood: Likelihood, at: Evaluation, rows: Floats) -> tuple[Floats, Floats]:
    """The empirical standard error (Liang and Zeger 1986) and the df of Bell and McCaffrey (2002).

    With s_i = X_i F l and a_i = X_i' P s_i, the df are (tr G)^2 / tr(G G) for
    G_ij = [i = j] s_i' P s_i - a_i' F a_j.
    """
    covariance, features = at.beta_covariance[0], likelihood.features
    residuals = likelihood.residuals - features @ likelihood.mean_loadings(at.beta)[0].T
    loadings = likelihood.loadings.reshape(-1, len(covariance))
    se, df = np.empty((2, len(rows)))
    for index, slopes in enumerate(likelihood.mean_loadings(rows @ covariance)):
        sensitivity = features @ slopes.T
        weighted = np.zeros(sensitivity.shape)
        for subjects, precision in zip(likelihood.subjects, at.precision[0], strict=True):
            weighted[subjects] = sensitivity[subjects] @ precision
        se[index] = np.linalg.norm((weighted * residuals).sum(axis=1))
        own = (weighted * sensitivity).sum(axis=1)
        scores = (weighted[:, :, None] * features[:, None]).reshape(len(own), -1) @ loadings
        leverage = (scores @ covariance * scores).sum(axis=1)
        crossed = covariance @ (scores.T @ scores)
        squares = own @ own - 2 * own @ leverage + (crossed * crossed.T).sum()
        df[index] = (own - leverage).sum() ** 2 / squares
    return se, df
