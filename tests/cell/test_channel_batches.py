"""Batches of channels: drawn, given, read from files, and observed."""

import pickle

import numpy as np
import pytest

import relayopt
from relayopt import ChannelBatch, ChannelFile, Channels, RelayoptError, Scenario
from relayopt.cell.channels import copied, named_arrays, origin_of
from relayopt.cell.randomness import Purpose
from relayopt.cell.sample import observe, observe_batch, samples_of

SMALL = {"blocks": 2, "users": 3}
CELLS = [
    {"snr_db": 10, "relays": 0},
    {"users": 1, "bs_antennas": 1, "user_antennas": 1, "blocks": 20},
    {"neighbour_cells": 6, "path_loss": "3gpp-36.814(los=urban, shadowing_db=usual)"},
    {"association": "strongest", "path_loss": "log-distance(shadowing_db=8)"},
    {"placement": "hotspot(share=0.5, relays=random)", "fading": "tdl-d(correlation=medium)"},
    {"placement": "fixed(users=[[99, 0], [0, 99], [50, 50]])", "fading": "rician"},
]


def assert_same(first, second):
    for name, array in named_arrays(first).items():
        np.testing.assert_array_equal(array, getattr(second, name), strict=True)
    np.testing.assert_array_equal(first.user_positions_m, second.user_positions_m)
    np.testing.assert_array_equal(first.relay_positions_m, second.relay_positions_m)
    a, b = origin_of(first), origin_of(second)
    assert (a.seed, a.sample, a.slot) == (b.seed, b.sample, b.slot)


@pytest.mark.parametrize("fields", CELLS)
def test_a_sample_is_the_same_alone_and_in_any_batch(fields):
    s = Scenario(**SMALL | fields, csi_error=0.1)
    batch = s.draw_batch(9, 2**63 + 1, start=4, slot=2)
    seen = observe_batch(s, batch, None)
    for i in (0, 5, 8):
        alone = observe(s, s.draw(2**63 + 1, 4 + i, 2), None)
        for other in (seen[i], seen[[i, 0]][0], samples_of(alone)[0]):
            for name in ("channels", "known", "true"):
                assert_same(getattr(alone, name), getattr(other, name))
        assert seen.keys(Purpose.METHOD)[i] == alone.key(Purpose.METHOD)


def test_plugins_that_take_one_sample_draw_what_batched_ones_do():
    from relayopt.builtin.path_loss import free_space
    from relayopt.builtin.placements import edge

    relayopt.register(
        path_loss_models={"slow": lambda link: free_space(link, shadowing_db=4)},
        placements={"slow": lambda area: edge(area, relays="random")},
    )
    slow = Scenario(**SMALL, path_loss="slow", placement="slow").draw_batch(4)
    quick = Scenario(
        **SMALL, path_loss="free-space(shadowing_db=4)", placement="edge(relays=random)"
    )
    for pair in zip(slow, quick.draw_batch(4), strict=True):
        assert_same(*pair)


def test_a_given_sample_has_the_random_keys_that_it_has_alone():
    drawn = Scenario(**SMALL, neighbour_cells=6).draw_batch(5)
    batch = ChannelBatch(**named_arrays(drawn))
    assert not np.shares_memory(batch.bs_ue, drawn.bs_ue) and batch.sizes == drawn[0].sizes
    alone = Channels(**named_arrays(drawn[3]))
    for same in (batch[3], batch[-2], batch[1::2][1], pickle.loads(pickle.dumps(batch))[3]):
        assert_same(same, alone)
    assert_same(batch[np.arange(5) == 3][0], alone)
    assert origin_of(batch).indices[3, 1] == origin_of(alone).sample
    assert_same(ChannelBatch.of([drawn[4], drawn[1]])[0], drawn[4])


def test_a_copy_shares_no_memory():
    batch = Scenario(**SMALL).draw_batch(2)
    for original in (batch, batch[1]):
        for name in ("bs_ue", "relay_ue", "user_positions_m", "relay_positions_m"):
            assert not np.shares_memory(getattr(copied(original), name), getattr(original, name))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("fields", [{"relays": 0, "bs_antennas": 1}, {"neighbour_cells": 6}])
def test_a_saved_batch_comes_back_in_batches(suffix, fields):
    drawn = Scenario(**SMALL, **fields).draw_batch(5)
    relayopt.save_channels(f"a.{suffix}", drawn)
    with ChannelFile(f"a.{suffix}", gain_db=3) as file:
        parts = list(file.batches(2))
        assert [len(part) for part in parts] == [2, 2, 1]
        assert_same(parts[1][1], file[3])
        np.testing.assert_allclose(file.batch().bs_ue, drawn.bs_ue * 10**0.15)


def test_a_bad_sample_in_a_file_is_named():
    array = np.ones((4, 3, 2))
    array[2, 1, 0] = np.nan
    with pytest.raises(RelayoptError, match="sample 2: bs_ue holds NaN"):
        ChannelFile(array, axes="sample user tx").batch()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Scenario().draw_batch(10**12), "smaller batches of at most 30,840 samples"),
        (lambda: Scenario().draw_batch(0), "at least 1"),
        (lambda: Scenario().draw_batch(2)[2], "has 2 samples"),
        (lambda: Scenario().draw_batch(2)[0, 1], "indexed by"),
        (lambda: ChannelBatch(np.ones((1, 3, 1, 4))), "needs the axes .'samples'"),
        (lambda: Channels(np.ones((2, 1, 3, 1, 4))), "make a ChannelBatch"),
        (lambda: ChannelBatch([Scenario().draw()]), "ChannelBatch.of"),
        (lambda: relayopt.solve(Scenario(), Scenario().draw_batch(2)), "solve_batch"),
        (
            lambda: ChannelBatch(*(np.ones((n, *[1] * k)) for n, k in ((2, 4), (3, 4), (2, 5)))),
            "disagree on samples",
        ),
        (
            lambda: ChannelFile(
                np.ones((9, 99, 99)), axes="sample user tx", max_memory_mb=1
            ).batch(),
            "smaller batches of at most 6 samples",
        ),
    ],
)
def test_bad_batches_are_refused(action, message):
    with pytest.raises(RelayoptError, match=message):
        action()
