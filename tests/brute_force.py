"""The best schedule under demands, caps and pooling, by trying every selection with SLSQP.

It shares no code with the package. A stream is (budget of its last hop, user, gain in phase 1, gain
in phase 2), as in `reference`. One that feeds a pooling relay has that relay's budget and user -1.
"""

import itertools

import numpy as np
import reference
import scipy.optimize
from reference import LN2


def choices(s, channels):
    """The groups of each block, or with pooling those of each phase of each block."""
    if s.forwarding == "paired":
        return reference.groups_by_block(s, channels, "all_groups", capped=False)
    senders = range(s.relays + 1)
    sets = [c for size in senders for c in itertools.combinations(senders, size + 1)]
    found = []
    for block in range(s.blocks):
        model = reference.BlockModel(s, channels, block, (0,), capped=False)
        model.members = [(row, None, None) for row in model.rows1]
        found.append([_into_relays(model, group) for group in model.all_groups()])
        found.append([])
        for active in sets:
            model = reference.BlockModel(s, channels, block, active, capped=False)
            model.members = list(dict.fromkeys((None, *m[1:]) for m in model.members if m[1]))
            found[-1] += [model.describe(group) for group in model.all_groups()]
    return found


def _into_relays(model, group):
    return [
        (2 + index, -1, *stream[2:]) if who == "relay" else stream
        for ((who, index, _), _, _), stream in zip(group, model.describe(group), strict=True)
    ]


class Selection:
    """Its variables are each stream's log(1 + SNR), in which every problem is convex."""

    def __init__(self, s, streams):
        self.s, self.draws = s, reference.draws(s, streams)[0]
        budget, user = np.array([stream[:2] for stream in streams]).T
        bits = np.where((budget == 0) | (user < 0), s.phase_split, 1 - s.phase_split) / LN2
        self.rates = (np.arange(s.users)[:, None] == user) * bits
        through = np.arange(2, s.relays + 2 if s.forwarding == "pooled" else 2)[:, None] == budget
        self.flows = through * np.where(user < 0, bits, -bits)
        self.most = np.minimum(
            np.log1p(1 / self.draws.max(axis=0)), LN2 * (s.max_stream_se or np.inf)
        )
        mean_w = reference.budgets_w(s) * ([s.phase_split] + [1 - s.phase_split] * (s.relays + 1))
        self.fixed_w, factors = reference.power_model(s)
        self.sent_w, self.drawn_w = mean_w @ self.draws, (factors * mean_w) @ self.draws

    def value(self, objective, nats):
        """More is better, and it is above 0: the least power counts as its reciprocal."""
        rates, snr = self.rates @ nats, np.expm1(nats)
        if objective in ("power", "dissipated"):
            return 1 / ((self.sent_w if objective == "power" else self.drawn_w) @ snr + 1e-300)
        if objective == "max-min":
            return rates.min()
        return rates.sum() / (1 + self.drawn_w @ snr / self.fixed_w * (objective == "ese"))

    def ceiling(self, objective):
        rates = self.rates @ self.most
        if rates.min() < (self.s.min_rates or 0):
            return 0
        return {"max-min": rates.min(), "se": rates.sum(), "ese": rates.sum()}.get(
            objective, np.inf
        )

    def best(self, objective):
        demand = self.s.min_rates or 0

        def room(z):
            nats, least = z[:-1], z[-1]
            budgets = np.log1p(self.draws.sum(axis=1)) - np.log(self.draws @ np.exp(nats) + 1e-300)
            return np.concatenate([budgets, self.flows @ nats, self.rates @ nats - least])

        def loss(z):
            if objective == "max-min":
                return -z[-1]
            value = self.value(objective, z[:-1])
            return -np.log(value) if objective in ("power", "dissipated") else -value

        found = scipy.optimize.minimize(
            loss,
            np.append(0.7 * self.most, demand),
            method="SLSQP",
            bounds=[*((0, most) for most in self.most), (demand, 200)],
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-12, "maxiter": 300},
        )
        return self.value(objective, found.x[:-1]) if room(found.x).min() > -1e-8 else 0


def optimum(s, groups, objective):
    """The best SE, ESE or smallest rate, or the least watts sent or dissipated."""
    picks = ([*itertools.chain(*pick)] for pick in itertools.product(*groups))
    selections = [Selection(s, streams) for streams in picks]
    best = 0
    for selection in sorted(selections, key=lambda one: -one.ceiling(objective)):
        if selection.ceiling(objective) <= best:
            break
        best = max(best, selection.best(objective))
    fixed_w = selections[0].fixed_w
    if objective in ("power", "dissipated"):
        return 1 / best + fixed_w * (objective == "dissipated")
    return best / fixed_w if objective == "ese" else best
