"""Second derivatives of one fit's deviance in the covariance parameters.

Notation of Kenward and Roger (1997, Biometrics 53, 983-997): E_i is the derivative of Sigma in
parameter i, and M_i = X' P E_i P X is minus their P_i.
"""

from dataclasses import dataclass

import numpy as np

from readout.engine.arrays import Floats, chunks
from readout.engine.mmrm.covariance import Structure
from readout.engine.mmrm.likelihood import Evaluation, Likelihood, Moments


@dataclass(frozen=True)
class Curvature:
    """``expected`` and ``observed`` Hessians (t, t), over the parameters of all groups.

    ``directions`` (t, G, J, J) holds the E_i and ``information_slopes`` (t, p, p) the M_i.
    """

    expected: Floats
    observed: Floats
    directions: Floats
    information_slopes: Floats


def curvature(
    likelihood: Likelihood, structure: Structure, theta: Floats, moments: Moments, at: Evaluation
) -> Curvature:
    """The Hessians at ``theta`` (G, t), for ``moments`` and an evaluation of one replicate."""
    groups, size = theta.shape
    visits = structure.visits
    blocks = np.zeros((groups, size, groups, visits, visits))
    blocks[range(groups), :, range(groups)] = structure.jacobian(theta)
    directions = blocks.reshape(groups * size, groups, visits, visits)

    precision, covariance = at.precision[0], at.beta_covariance[0]
    residual_z = moments.yz - likelihood.mean_loadings(at.beta)[:, None] @ moments.zz
    spread_precision = at.spread[0] @ precision
    flat = directions.reshape(len(directions), -1)
    expected, direct, slopes, scores = [], [], [], []
    for chunk in chunks(len(directions), likelihood.values_per_replicate):
        middle = precision @ directions[chunk][:, likelihood.group] @ precision
        count = len(middle)
        counted = (likelihood.in_group * moments.count) @ middle.reshape(count, len(precision), -1)
        expected.append(counted.reshape(count, -1) @ flat.T)
        direct.append(likelihood.by_group(middle @ spread_precision).reshape(count, -1) @ flat.T)
        slopes.append(likelihood.cross_design(middle, moments.zz))
        scores.append(likelihood.cross_outcome(middle, residual_z))
    fisher, slope, score = np.vstack(expected), np.vstack(slopes), np.vstack(scores)

    observed = 2 * np.vstack(direct) - fisher - 2 * score @ covariance @ score.T
    if likelihood.sample.reml:
        turned = covariance @ slope
        observed -= turned.reshape(len(turned), -1) @ turned.mT.reshape(len(turned), -1).T
    for group in range(groups):
        block = slice(group * size, (group + 1) * size)
        observed[block, block] += _bend(structure, theta[group], at.gradient[0, group])
    return Curvature(fisher, (observed + observed.T) / 2, directions, slope)


def _bend(structure: Structure, theta: Floats, gradient: Floats) -> Floats:
    """(t, t): the gradient times the second derivatives of Sigma, by central differences."""
    steps = 1e-5 * np.eye(len(theta))
    ahead, behind = (structure.pull_back(theta + step, gradient) for step in (steps, -steps))
    return (ahead - behind) / 2e-5
