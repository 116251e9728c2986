"""A selection of groups with its powers, as streams with precoders and combiners."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from relayopt import _core
from relayopt.cell.channels import Complex, Real
from relayopt.schedule.energy import RELAYED
from relayopt.schedule.scoring import NO_USER
from relayopt.schedule.streams import Hop, Stream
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
    cell: _core.CombinedCell,
    table: Table,
    selection: NDArray[np.int64],
    power_w: Real,
    rates: Real,
) -> tuple[Stream, ...]:
    """The streams that get power. `power_w` and `rates` have a row for each selected stream."""
    streams, scheduled = [], zip(power_w.tolist(), rates.tolist(), strict=True)
    for resource, group in enumerate(selection.tolist()):
        if group < 0:
            continue
        block = resource // table.resources_per_block
        members = table.streams[table.group_start[group] : table.group_start[group + 1]]
        stacks = [[row for row in members[key].tolist() if row >= 0] for key in ("row1", "row2")]
        precoders: dict[tuple[int, int], Complex] = {}
        for kind, user, row1, row2 in members[["kind", "user", "row1", "row2"]].tolist():
            (first_w, second_w), rate = next(scheduled)
            if not (first_w or second_w):
                continue
            hops = []
            for phase, active, sender, row, watts in (
                (1, 0, 0, row1, first_w),
                (2, int(table.active[group]), kind - 1, row2, second_w),
            ):
                if row < 0:
                    continue
                stack = stacks[phase - 1]
                if (phase, sender) not in precoders:
                    rows = cell.smcs(block, active, sender)[stack]
                    precoders[phase, sender] = _zero_forcing(rows)
                precoder = precoders[phase, sender][stack.index(row)]
                hops.append(Hop(phase, watts, precoder, cell.receive_row(block, active, row)))
            relay = kind - RELAYED if kind >= RELAYED else None
            streams.append(
                Stream(block, None if user == NO_USER else user, relay, rate, tuple(hops))
            )
    return tuple(streams)
