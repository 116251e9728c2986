"""The reference versions of the direct methods, in NumPy: an oracle and a speed baseline.

H is (blocks, users, rx, tx), at a noise of 1 and a budget of 1. Rates are in bit/s/Hz.
"""

import numpy as np


def herm(A):
    return A.conj().swapaxes(-1, -2)


def log2det(A):
    return np.linalg.slogdet(A)[1] / np.log(2)


def water(gains, total=1.0):
    """Powers that maximise sum log(1 + g p) with sum p = total."""
    floors = np.sort(1 / gains[gains > 1e-300])
    levels = (total + np.cumsum(floors)) / np.arange(1, len(floors) + 1)
    level = levels[levels > floors][-1]
    return np.maximum(level - 1 / np.maximum(gains, 1e-300), 0)


def linear_rate(H, V):
    """V is (blocks, users, tx, streams). Each user treats the others as noise."""
    HV = H[:, :, None] @ V[:, None]
    heard = HV @ herm(HV)
    total = np.eye(H.shape[2]) + heard.sum(2)
    own = np.einsum("nkkab->nkab", heard)
    return float((log2det(total) - log2det(total - own)).sum())


def rzf(H):
    """Every user antenna served, equal power a stream."""
    N, K, U, B = H.shape
    G = H.reshape(N, K * U, B)
    W = herm(G) @ np.linalg.inv(G @ herm(G) + N * K * U * np.eye(K * U))
    W = W / np.linalg.norm(W, axis=1, keepdims=True) / np.sqrt(N * K * U)
    return W.reshape(N, B, K, U).transpose(0, 2, 1, 3)


def wmmse(H, V=None, tolerance=1e-6, most=3000):
    """Shi, Razaviyayn, Luo and He, 2011. Returns (rate, iterations)."""
    U, B = H.shape[2:]
    V = rzf(H) if V is None else V
    last = 0
    for step in range(1, most + 1):  # noqa: B007
        Q = (V @ herm(V)).sum(1)[:, None]
        HV = H @ V
        R = np.linalg.solve(np.eye(U) + H @ Q @ herm(H), HV)
        W = np.linalg.inv(np.eye(V.shape[-1]) - herm(R) @ HV)
        rate = log2det(W).sum()
        if abs(rate - last) < tolerance * rate:
            break
        last = rate
        T = herm(H) @ R @ W
        A = (T @ herm(R) @ H).sum(1)
        mu = np.einsum("nkab,nkba->", W, herm(R) @ R).real
        V = np.linalg.solve((A + mu * np.eye(B))[:, None], T)
        V /= np.linalg.norm(V)
    return linear_rate(H, V), step


def capacity(H, tolerance=1e-6, most=20000):
    """(an achieved rate, an upper bound) on the sum capacity."""
    N, K, U, B = H.shape
    Q = np.broadcast_to(np.eye(U, dtype=complex) / (N * K * U), (N, K, U, U)).copy()
    for _ in range(most):
        own = herm(H) @ Q @ H
        S = np.eye(B) + own.sum(1)
        rate = log2det(S).sum()
        slope = H @ np.linalg.solve(S[:, None], herm(H))
        bound = rate + (
            np.linalg.eigvalsh(slope).max() - np.einsum("nkab,nkba->", slope, Q).real
        ) / np.log(2)
        if bound - rate < tolerance * rate:
            break
        gains, vectors = np.linalg.eigh(H @ np.linalg.solve(S[:, None] - own, herm(H)))
        target = (vectors * water(gains)[..., None, :]) @ herm(vectors)
        change = (herm(H) @ (target - Q) @ H).sum(1)
        steps = np.array([1, 0.7, 0.5, 0.3, 0.1, 1 / K])
        Q += steps[log2det(S + steps[:, None, None, None] * change).sum(1).argmax()] * (target - Q)
    return float(rate), float(bound)


def successive(H):
    """The precoders of linear successive allocation."""
    N, K, U, B = H.shape
    chosen = []
    for n in range(N):
        rows, users, best, left = [], [], 0, H[n].copy()
        while len(rows) < B:
            u, s, vh = np.linalg.svd(left, full_matrices=False)
            k = np.where(np.bincount(users, minlength=K) < U, s[:, 0], -1).argmax()
            if users.count(k) == U:
                break
            trial = np.array([*rows, u[k, :, 0].conj() @ H[n, k]])
            gains = 1 / np.linalg.inv(trial @ herm(trial)).diagonal().real
            rate = np.log2(1 + gains * water(gains, 1 / N)).sum()
            if rate <= best:
                break
            rows, users, best = list(trial), [*users, k], rate
            left = left - (left @ vh[k, 0].conj())[..., None] * vh[k, 0]
        chosen.append((np.linalg.pinv(np.array(rows)), users))
    powers = iter(water(np.concatenate([np.linalg.norm(W, axis=0) ** -2.0 for W, _ in chosen])))
    V = np.zeros((N, K, B, U), complex)
    for n, (W, users) in enumerate(chosen):
        for i, k in enumerate(users):
            V[n, k, :, users[:i].count(k)] = (
                W[:, i] / np.linalg.norm(W[:, i]) * np.sqrt(next(powers))
            )
    return V


# What a researcher writes for the textbook plot. H is (samples, users, tx) with a noise of 1, and
# `power` is the total.


def batch_rate(H, W):
    heard = abs(H @ W) ** 2
    own = np.einsum("skk->sk", heard)
    return np.log2(1 + own / (1 + heard.sum(2) - own)).sum(1)


def equal_power(W, power):
    return W / np.linalg.norm(W, axis=1, keepdims=True) * np.sqrt(power / W.shape[2])


def batch_mrt(H, power):
    return equal_power(herm(H), power)


def batch_rzf(H, power, regularisation=1):
    users = H.shape[1]
    gram = H @ herm(H) + regularisation * users / power * np.eye(users)
    return equal_power(herm(H) @ np.linalg.inv(gram), power)


def batch_wmmse(H, power, tolerance=1e-6):
    """A sample leaves the batch once it has converged."""
    W, live, last = batch_rzf(H, power), np.arange(len(H)), np.zeros(len(H))
    for _ in range(3000):
        heard = H[live] @ W[live]
        own, total = np.einsum("skk->sk", heard), 1 + (abs(heard) ** 2).sum(2)
        weight = 1 / (1 - abs(own) ** 2 / total)
        rate = np.log(weight).sum(1)
        going = abs(rate - last[live]) > tolerance * rate
        if not going.any():
            break
        last[live] = rate
        live, combiner, weight = live[going], (own / total)[going], weight[going]
        h, load = H[live], weight * abs(combiner) ** 2
        shift = load.sum(1)[:, None, None] / power * np.eye(H.shape[2])
        V = np.linalg.solve(
            herm(h) @ (load[..., None] * h) + shift, herm(h) * (combiner * weight)[:, None]
        )
        W[live] = V * np.sqrt(power) / np.linalg.norm(V, axis=(1, 2), keepdims=True)
    return W
