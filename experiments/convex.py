"""Max-min by bisection over second-order cone programs in CVXPY: what the dual iteration is timed against.

Each problem is built once, with the target as a parameter, and bisection starts from a tight bracket.
"""

from typing import Any

import cvxpy
import numpy as np

import cfbeam


def _bisect(constraints: list[Any], amplitude: Any, slack: Any, low: float, high: float, tolerance: float) -> float:
    """The largest target at which the APs' `amplitude` can stay at most 1. `slack` is 1/√target."""
    problem = cvxpy.Problem(cvxpy.Minimize(amplitude), constraints)
    while high / low > 1 + tolerance:
        target = (low * high) ** 0.5
        slack.value = target**-0.5
        try:
            feasible = problem.solve(solver=cvxpy.CLARABEL) <= 1
        except cvxpy.SolverError:
            feasible = False
        low, high = (target, high) if feasible else (low, target)
    return low


def max_min_precoding(h: Any, tolerance: float) -> float:
    """The best worst SINR for one snapshot `h` `[M, K, N]`, with the noise and the limits at 1."""
    M, K, N = h.shape
    H = h.mT.flatten(0, 1).numpy()
    real = cvxpy.Variable((M * N, K))
    imaginary = cvxpy.Variable((M * N, K))
    amplitude = cvxpy.Variable()
    slack = cvxpy.Parameter(nonneg=True)
    gains = [H.real.T @ real + H.imag.T @ imaginary, H.real.T @ imaginary - H.imag.T @ real]
    others = 1 - np.eye(K)
    disturbance = cvxpy.hstack([*(cvxpy.multiply(others, part) for part in gains), np.ones((K, 1))])
    per_ap = cvxpy.reshape(cvxpy.hstack([real, imaginary]), (M, 2 * N * K), order="C")
    constraints = [
        cvxpy.SOC(slack * cvxpy.diag(gains[0]), disturbance, axis=1),
        cvxpy.norm(per_ap, axis=1) <= amplitude,
    ]
    low = float(cfbeam.functional.downlink_sinr(cfbeam.functional.rzf(h), h).min())
    return _bisect(constraints, amplitude, slack, low, float(h.norm(dim=-1).sum(0).min()) ** 2, tolerance)


def max_min_power(setup: cfbeam.Setup, low: float, tolerance: float) -> float:
    """The best worst downlink SINR under MR for one setup with N = 1, in the form of Ngo et al. `low` is feasible."""
    setup = setup.normalized()
    beta = setup.gain.numpy()
    same = setup.pilot_overlap.numpy()
    energy = setup.pilot_energy.numpy()
    a = (setup.downlink_limit * energy * beta**2 / ((energy * beta) @ same + 1)) ** 0.5
    x = cvxpy.Variable(beta.shape)
    load = cvxpy.Variable(setup.aps)
    amplitude = cvxpy.Variable()
    slack = cvxpy.Parameter(nonneg=True)
    constraints = [cvxpy.SOC(load, x, axis=1), load <= amplitude]
    for k in range(setup.ues):
        sharers = [a[:, k] @ x[:, l] for l in np.flatnonzero(same[k]) if l != k]
        spread = cvxpy.multiply((setup.downlink_limit * beta[:, k]) ** 0.5, load)
        constraints.append(cvxpy.SOC(slack * (a[:, k] @ x[:, k]), cvxpy.hstack([*sharers, spread, 1.0])))
    return _bisect(constraints, amplitude, slack, low, 32 * low, tolerance)
