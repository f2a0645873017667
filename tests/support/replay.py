"""Runs capture.mat as another program would: with NumPy, through `Simulation.step`."""

import numpy as np
import scipy.io
import scipy.linalg


def smooth(s):
    s = np.clip(s, 0, 1)
    return s * s * (3 - 2 * s)


def replay(path, flow, periods=150):
    """The share of the energy that is left once it is below 1e-6, or after so many periods."""
    file, start = scipy.io.loadmat(path), flow.energy
    starts, (blend, ramp, limit, period) = (
        file["starts"].ravel(),
        (file[name].item() for name in ("blend", "ramp", "limit", "period")),
    )
    demands = _from_state(file, flow) if "K" in file else _from_sensors(file, flow)
    while flow.energy > 1e-6 * start and flow.t < periods * period:
        risen = np.append(1, smooth((flow.t - starts[1:]) / blend))
        shares = risen - np.append(risen[1:], 0)
        flow.step(smooth(flow.t / ramp) * np.clip(demands(shares), -limit, limit))
    return flow.energy / start


def _from_state(file, flow):
    K, mean = file["K"], file["v_mean"]
    return lambda shares: -sum(shares[i] * K[i] @ (flow.v - mean[i]) for i in shares.nonzero()[0])


def _from_sensors(file, flow):
    A, B, C, W, mean = (file[name] for name in ("A", "B", "C", "W", "y_mean"))
    order, driven = A.shape[1], np.concatenate([A - W @ C, B, W], axis=2)
    square = np.pad(driven, ((0, 0), (0, driven.shape[2] - order), (0, 0)))
    held, x = scipy.linalg.expm(flow.dt * square)[:, :order], np.zeros(A.shape[:2])

    def demands(shares):
        known = np.hstack([x, flow.y - mean, np.tile(flow.u, (len(x), 1))])
        x[:] = np.einsum("ixk,ik->ix", held, known)
        x[1:][flow.t < file["starts"].ravel()[1:] - file["lead"].item()] = 0
        return np.einsum("i,iux,ix->u", shares, C, x)

    return demands
