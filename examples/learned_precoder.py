"""Learn WMMSE's split of the power, and use it in RZF. Usage: learned_precoder.py [SAMPLES]"""

import sys

import numpy as np

import relayopt
from relayopt.plugin import Cells, Precoders

SAMPLES = int(sys.argv[1]) if sys.argv[1:] else 2000
CELL = relayopt.Scenario(snr_db=0, blocks=1, relays=0, users=4, bs_antennas=4, user_antennas=1)
SNRS_DB = [0, 5, 10, 15, 20]


def scaled(scenario: relayopt.Scenario, channels: relayopt.ChannelBatch) -> np.ndarray:
    """The channels as (sample, user, tx), in units where the budget and the noise are 1."""
    return channels.bs_ue[:, 0, :, 0] * np.sqrt(scenario.budgets_w[0] / scenario.noise_w)


def features(H: np.ndarray) -> np.ndarray:
    """For each user: its gain alone and under RZF, as they are and against the other users'."""
    gram = np.eye(CELL.users) + H @ H.conj().swapaxes(1, 2) / CELL.users
    alone = np.log(np.einsum("skk->sk", gram).real)
    shared = -np.log(np.einsum("skk->sk", np.linalg.inv(gram)).real)
    x = np.stack([alone, shared], axis=-1)
    return np.concatenate([x / 4, x - x.mean(axis=1, keepdims=True), np.ones_like(x[..., :1])], -1)


def predict(x: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One hidden layer for each user, and a softmax over the users."""
    hidden = np.tanh(x @ first)
    scores = np.exp(hidden @ second)
    return hidden, scores / scores.sum(axis=1, keepdims=True)


# 1. The labels: the share of the power that WMMSE gives each user.
inputs, labels = [], []
for snr_db in SNRS_DB:
    scenario = CELL.replace(snr_db=snr_db)
    batch = scenario.draw_batch(SAMPLES, seed=1)
    V = relayopt.solve_batch(scenario, batch, method="wmmse").precoders.direct
    inputs.append(features(scaled(scenario, batch)))
    labels.append(np.sum(abs(V) ** 2, axis=(1, 3, 4)) / scenario.budgets_w[0])
inputs, labels = np.concatenate(inputs), np.concatenate(labels)

# 2. The training: stochastic gradient descent on the cross-entropy.
rng = np.random.default_rng(0)
first, second = rng.normal(size=(5, 16)), np.zeros(16)
for _ in range(2 * SAMPLES):
    rows = rng.integers(len(inputs), size=64)
    hidden, shares = predict(inputs[rows], first, second)
    step = 0.5 * (labels[rows] - shares) / len(rows)
    first += np.einsum("skf,sk,skh->fh", inputs[rows], step, second * (1 - hidden**2))
    second += np.einsum("sk,skh->h", step, hidden)


# 3. The method: RZF, weighted by the predicted shares. It takes many samples in one call.
def learned(cells: Cells) -> Precoders:
    H = scaled(cells.scenario, cells.channels)
    shares = predict(features(H), first, second)[1][..., None]
    covariance = np.eye(CELL.bs_antennas) + H.conj().swapaxes(1, 2) @ (shares * H)
    V = (H @ np.linalg.inv(covariance)).conj()
    V *= np.sqrt(shares * cells.scenario.budgets_w[0]) / np.linalg.norm(V, axis=2, keepdims=True)
    return Precoders(V[:, None])  # sample, block, user, tx


learned.batched = True
relayopt.register(methods={"learned": learned})

# 4. The comparison, on samples of another seed.
study = relayopt.Study(
    samples=SAMPLES,
    seed=2,
    methods=["wmmse", "learned", "rzf"],
    scenario=CELL,
    sweep={"snr_db": SNRS_DB},
)
ax = relayopt.plot.curves(relayopt.sweep(study), baseline="wmmse")
for suffix in ("pdf", "png"):
    relayopt.plot.save(ax, f"learned_precoder.{suffix}")
