"""The model in plain NumPy, SciPy and CVXPY. It shares no code with the package."""

import itertools
import warnings

import numpy as np
import scipy.linalg
import scipy.optimize

LN2 = np.log(2)


def noise_w(s):
    return 1e-3 * 10 ** (s.noise_dbm_per_hz / 10) * s.block_bandwidth_hz


def budgets_w(s):
    return 1e-3 * 10 ** (np.array([s.bs_power_dbm] * 2 + [s.relay_power_dbm] * s.relays) / 10)


def power_model(s):
    """Fixed watts and amplifier factors, at the paper's constants."""
    fixed = 32.306 * s.bs_antennas + s.relays * 21.874 * s.relay_antennas
    return fixed, np.array([3.24 * s.bs_antennas] * 2 + [4.04 * s.relay_antennas] * s.relays)


def raw_score(s, channels, result):
    """(SE, watts on each budget) from the streams and the raw channels."""
    spent, se = np.zeros(s.relays + 2), 0.0
    for stream in result.streams:
        sinrs = []
        for hop in stream.hops:
            assert abs(np.linalg.norm(hop.combiner) - 1) < 1e-12
            assert abs(np.linalg.norm(hop.precoder) - 1) < 1e-12
            relayed = stream.relay is not None
            spent[0 if hop.phase == 1 else 2 + stream.relay if relayed else 1] += hop.power_w
            powers = {}
            for other in (o for o in result.streams if o.block == stream.block):
                for sent in (h for h in other.hops if h.phase == hop.phase):
                    link = channels.bs_ue[stream.block, stream.user]
                    if hop.phase == 1 and relayed:
                        link = channels.bs_relay[stream.block, stream.relay]
                    if hop.phase == 2 and other.relay is not None:
                        link = channels.relay_ue[stream.block, other.relay, stream.user]
                    powers[id(sent)] = sent.power_w * abs(hop.combiner @ link @ sent.precoder) ** 2
            if s.neighbour_cells:
                links = channels.neighbour_ue[stream.block, stream.user]
                if hop.phase == 1 and relayed:
                    links = channels.neighbour_relay[stream.block, stream.relay]
                dbm = s.bs_power_dbm if s.neighbour_power_dbm is None else s.neighbour_power_dbm
                each_w = 1e-3 * 10 ** (dbm / 10) / s.blocks / s.bs_antennas
                powers["neighbours"] = each_w * np.linalg.norm(hop.combiner @ links) ** 2
            sinrs.append(powers.pop(id(hop)) / (noise_w(s) + sum(powers.values())))
        se += np.log1p(min(sinrs) / 10 ** (s.snr_gap_db / 10)) / (2 * LN2)
    return se, spent


def assert_physical(s, channels, result):
    se, spent = raw_score(s, channels, result)
    assert np.isfinite([result.se, result.ese, result.power_w, *result.user_rates]).all()
    assert abs(se - result.se) <= 1e-6 * se
    assert (spent <= budgets_w(s) * (1 + 1e-9)).all()


def receive_matrix(links):
    """For one or two generic links."""
    grams = [h @ h.conj().T / np.linalg.norm(h) ** 2 for h in links]
    if len(links[0]) == 1:
        return np.ones((1, 1))
    if len(links) == 1:
        rows = np.linalg.svd(links[0])[0].conj().T
    else:
        assert len(links) == 2
        rows = scipy.linalg.eigh(grams[0], grams[0] + grams[1])[1].conj().T
    peak = rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)]
    return rows * (np.abs(peak) / peak / np.linalg.norm(rows, axis=1))[:, None]


def smc(combiner, link):
    row = combiner @ link
    return row * (np.linalg.norm(row) > 1e-9 * np.linalg.norm(link))


class BlockModel:
    """One block and one active set. A member is (row1, row2, transmitter of row2)."""

    def __init__(self, s, channels, block, active, capped=True):
        self.s, self.active = s, active
        senders = range(s.relays + 1) if capped else active
        self.cap = min(s.relay_antennas if sender else s.bs_antennas for sender in senders)
        self.rows1, self.rows2 = {}, {}
        for who, links in (("user", channels.bs_ue), ("relay", channels.bs_relay)):
            for k, link in enumerate(links[block]):
                for i, combiner in enumerate(receive_matrix([link])):
                    if smc(combiner, link).any():
                        self.rows1[who, k, i] = smc(combiner, link)
        for k in range(s.users):
            links = [
                channels.relay_ue[block, t - 1, k] if t else channels.bs_ue[block, k]
                for t in active
            ]
            for i, combiner in enumerate(receive_matrix(links)):
                self.rows2[k, i] = {t: smc(combiner, h) for t, h in zip(active, links, strict=True)}
        self.members = [(row, None, None) for row in self.rows1 if row[0] == "user"]
        for row2, seen in self.rows2.items():
            for t in (t for t in active if seen[t].any()):
                firsts = [r for r in self.rows1 if r[:2] == ("relay", t - 1)] if t else [None]
                self.members += [(row1, row2, t) for row1 in firsts]

    def semi_orthogonal(self, rows):
        for a, b in itertools.combinations([row for row in rows if row.any()], 2):
            overlap = np.vdot(a, b) / np.linalg.norm(a) / np.linalg.norm(b)
            if (
                abs(overlap.real if self.s.orthogonality == "real" else overlap)
                > self.s.alpha + 1e-9
            ):
                return False
        return True

    def gains(self, group):
        """(members, 2) zero-forcing gains, or None if the group is not admissible."""
        s = self.s
        first, second = ([m[phase] for m in group if m[phase]] for phase in (0, 1))
        if len(set(first)) < len(first) or len(set(second)) < len(second):
            return None
        if len(first) > s.bs_antennas or len(second) > self.cap:
            return None
        stacks = {t: {r: self.rows2[r][t] for r in second} for t in self.active}
        stacks[None] = {r: self.rows1[r] for r in first}
        if not all(self.semi_orthogonal(stack.values()) for stack in stacks.values()):
            return None
        gains = np.zeros((len(group), 2))
        for i, (row1, row2, t) in enumerate(group):
            for phase, row, stack in ((0, row1, stacks[None]), (1, row2, stacks[t])):
                if row:
                    live = [r for r in stack if stack[r].any()]
                    v = np.array([stack[r] for r in live])
                    unit = v / np.linalg.norm(v, axis=1)[:, None]
                    if np.linalg.matrix_rank(unit, tol=1e-6) < len(v):
                        return None
                    gains[i, phase] = np.linalg.norm(np.linalg.pinv(v)[:, live.index(row)]) ** -2
        return gains

    def describe(self, group):
        """Rows of (budget of the last hop, user, gain in phase 1, gain in phase 2)."""
        return [
            (0 if t is None else 1 + t, row2[0] if row2 else row1[1], *gains)
            for (row1, row2, t), gains in zip(group, self.gains(group), strict=True)
        ]

    def all_groups(self, group=(), start=0):
        for i in range(start, len(self.members)):
            bigger = (*group, self.members[i])
            if self.gains(bigger) is not None:
                yield bigger
                yield from self.all_groups(bigger, i + 1)

    def greedy_groups(self):
        for seed in self.members:
            group = [seed]
            while True:
                offers = []
                for member in self.members:
                    gains = self.gains([*group, member])
                    if gains is not None:
                        hops = gains[-1][gains[-1] > 0]
                        # Rounded, so that a hop shared by two pairs ties exactly.
                        offers.append(((float(f"{hops.min():.9e}"), hops.max()), member))
                if not offers:
                    break
                group.append(max(offers, key=lambda offer: offer[0])[1])
            yield group


def groups_by_block(s, channels, method, capped=True):
    """Described groups for each block; `method` is "all_groups" or "greedy_groups"."""
    senders = range(s.relays + 1)
    sets = [c for size in senders for c in itertools.combinations(senders, size + 1)]
    found = [[] for _ in range(s.blocks)]
    for block, active in itertools.product(range(s.blocks), sets):
        model = BlockModel(s, channels, block, active, capped)
        for group in getattr(model, method)():
            # A group with nothing in phase 2 is the same under every active set.
            if method != "all_groups" or active == (0,) or any(m[1] for m in group):
                found[block].append(model.describe(group))
    return found


def draws(s, streams):
    """(budgets, streams): the share of each budget that a unit of SNR takes, and the weights."""
    noise = noise_w(s) * 10 ** (s.snr_gap_db / 10)
    matrix = np.zeros((s.relays + 2, len(streams)))
    for i, (budget, _, gain1, gain2) in enumerate(streams):
        matrix[0, i] += noise / gain1 if gain1 else 0
        matrix[budget, i] += noise / gain2 if gain2 else 0
    weights = np.array(s.user_weights or [1.0] * s.users)[[stream[1] for stream in streams]]
    return matrix / budgets_w(s)[:, None], weights


def best_powers(s, streams, objective):
    """The optimum of a fixed selection, by SLSQP over each stream's share of its tighter budget."""
    matrix, weights = draws(s, streams)
    top = 1 / matrix.max(axis=0)
    matrix = matrix * top
    fixed, factors = power_model(s)
    slope = (factors * budgets_w(s) / 2 / fixed) @ matrix * (objective == "ese")

    def loss(x):
        rate, power = weights @ np.log1p(top * x), 1 + slope @ x
        return -np.log(rate / power), slope / power - weights * top / (1 + top * x) / rate

    found = scipy.optimize.minimize(
        loss,
        np.full(len(top), 0.5 / len(top)),
        jac=True,
        method="SLSQP",
        bounds=[(1e-14, 1)] * len(top),
        constraints={"type": "ineq", "fun": lambda x: 1 - matrix @ x, "jac": lambda x: -matrix},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    x = found.x / max(1, (matrix @ found.x).max())
    return np.exp(-loss(x)[0]) / (2 * LN2) / (fixed if objective == "ese" else 1)


def brute_force(s, blocks, objective):
    """The best selection. One is skipped only if it loses even with a whole budget for each hop."""
    fixed = power_model(s)[0] if objective == "ese" else 1

    def ceiling(group):
        matrix, weights = draws(s, group)
        return weights @ np.log1p(1 / matrix.max(axis=0)) / (2 * LN2) / fixed

    rated = [[(ceiling(group), group) for group in groups] for groups in blocks]
    selections = [(sum(c for c, _ in pick), pick) for pick in itertools.product(*rated)]
    best = 0
    for most, pick in sorted(selections, key=lambda item: -item[0]):
        if most <= best:
            break
        best = max(best, best_powers(s, [st for _, group in pick for st in group], objective))
    return best


def time_sharing_optimum(s, blocks, objective):
    """The relaxed problem by CVXPY, or None if the solver does not converge."""
    import cvxpy as cp

    groups = [group for block in blocks for group in block]
    owner = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    matrix, weights = draws(s, [stream for group in groups for stream in group])
    top = 1 / matrix.max(axis=0)
    share, energy = cp.Variable(len(groups), nonneg=True), cp.Variable(len(top), nonneg=True)
    scale = cp.Variable(nonneg=True)  # Charnes and Cooper's t, times the fixed power
    fixed, factors = power_model(s)
    spend = (matrix * top) @ energy
    edges = np.cumsum([0] + [len(block) for block in blocks])
    rules = [spend <= scale] + [cp.sum(share[a:b]) <= scale for a, b in itertools.pairwise(edges)]
    rules.append(scale + (objective == "ese") * (factors * budgets_w(s) / 2 / fixed) @ spend == 1)
    time = share[owner]
    rate = cp.multiply(np.log(top), time) - cp.rel_entr(time, cp.multiply(1 / top, time) + energy)
    problem = cp.Problem(cp.Maximize(weights @ rate), rules)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver="CLARABEL")
        except cp.SolverError:
            return None
    if problem.status != "optimal":
        return None
    return problem.value / (2 * LN2) / (fixed if objective == "ese" else 1)
