"""The capacity's bound with many blocks, and with relays that pool."""

import numpy as np
import peers
import pytest

import relayopt
from relayopt import Scenario, _core

EDGE = Scenario(blocks=2, users=3, placement="edge", relay_distance_ratio=0.8, forwarding="pooled")


@pytest.mark.parametrize("dbm", [-60, 0, 40])
def test_the_bound_holds_after_any_number_of_steps(dbm):
    s = Scenario(relays=0, blocks=8, users=4, bs_power_dbm=dbm)
    rows = s.draw(1).bs_ue * np.sqrt(s.budgets_w[0] / s.noise_w)
    for weights in (np.ones(4), np.array([1, 0.7, 0.7, 0.1])):
        best, bound, _ = _core.sum_capacity(rows, weights, 1e-9, 20_000)
        assert bound <= best * (1 + 1e-6)
        for steps in (1, 2, 3, 5, 10, 30):
            achieved, bound, _ = _core.sum_capacity(rows, weights, 0, steps)
            assert achieved <= best * (1 + 1e-6) and best <= bound * (1 + 1e-12)
    assert relayopt.capacity(s, s.draw(1)).bound >= peers.capacity(rows)[0]


def test_the_steps_do_not_grow_with_the_blocks():
    s = Scenario(relays=0, blocks=200)
    rows = s.draw(1).bs_ue * np.sqrt(s.budgets_w[0] / s.noise_w)
    achieved, bound, _ = _core.sum_capacity(rows, np.linspace(1, 0.8, 10), 1e-4, 300)
    assert bound <= achieved * (1 + 1e-4)


def test_every_split_is_bounded_and_the_best_is_the_largest():
    channels, bounds = EDGE.draw(1), []
    for split in np.arange(1, 10) / 10:
        s = EDGE.replace(phase_split=split)
        bounds.append(relayopt.capacity(s, channels).bound)
        assert relayopt.solve(s, channels, method="joint").se < bounds[-1]
    assert relayopt.capacity(EDGE.replace(phase_split="best"), channels).bound == max(bounds)
    assert bounds[4] == relayopt.capacity(EDGE.replace(forwarding="paired"), channels).bound


def test_with_one_phase_nearly_gone_relays_add_nothing():
    channels = EDGE.draw(2)
    for split in (1e-6, 1 - 1e-6):
        limit = relayopt.capacity(EDGE.replace(phase_split=split), channels)
        assert limit.bound == pytest.approx(limit.achieved, 1e-3)
