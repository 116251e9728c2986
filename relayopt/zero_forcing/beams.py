"""A selection of groups with its powers, as streams with precoders and combiners."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Complex, Real
from relayopt.schedule.streams import Hop, Stream, rate_at
from relayopt.zero_forcing.table import Table


def _zero_forcing(rows: Complex) -> Complex:
    """A unit precoder for each row that nulls all the others. Zero rows need no null."""
    norms = np.linalg.norm(rows, axis=1)
    live = norms > 0
    basis, triangle = np.linalg.qr((rows[live] / norms[live, None]).conj().T)
    columns = basis @ np.linalg.inv(triangle).conj().T
    precoders = np.zeros_like(rows)
    precoders[live] = (columns / np.linalg.norm(columns, axis=0)).T
    return precoders


def build_streams(
    cell: _core.CombinedCell, table: Table, selection: NDArray[np.int64], power_w: Real, noise_w: float
) -> tuple[Stream, ...]:
    """The streams that get power, at the rates that their zero-forcing gains promise."""
    streams, powers = [], iter(power_w.tolist())
    for block, group in enumerate(selection.tolist()):
        if group < 0:
            continue
        members = table.streams[table.group_start[group] : table.group_start[group + 1]]
        stacks = [[row for row in members[key].tolist() if row >= 0] for key in ("row1", "row2")]
        precoders: dict[tuple[int, int], Complex] = {}
        for gain1, gain2, _, kind, user, row1, row2 in members.tolist():
            first_w, second_w = next(powers)
            if not (first_w or second_w):
                continue
            hops, snr = [], np.inf
            for phase, active, sender, row, gain, watts in (
                (1, 0, 0, row1, gain1, first_w),
                (2, int(table.active[group]), kind - 1, row2, gain2, second_w),
            ):
                if row < 0:
                    continue
                stack = stacks[phase - 1]
                if (phase, sender) not in precoders:
                    precoders[phase, sender] = _zero_forcing(
                        cell.smcs(block, active, sender)[stack]
                    )
                precoder = precoders[phase, sender][stack.index(row)]
                hops.append(Hop(phase, watts, precoder, cell.receive_row(block, active, row)))
                snr = min(snr, watts * gain / noise_w)
            relay = kind - 2 if kind >= 2 else None
            streams.append(Stream(block, user, relay, float(rate_at(snr)), tuple(hops)))
    return tuple(streams)
