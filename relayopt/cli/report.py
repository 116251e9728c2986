"""Tables and one result as text for a terminal."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from relayopt.cell.scenario import Scenario
from relayopt.precoding.limit import Capacity
from relayopt.schedule.result import Result, Status
from relayopt.schedule.service import fixed_power_w


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], align: str) -> None:
    """`align` has an l or an r for each column; the last one repeats."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for name, side in zip(header, align.ljust(len(header), align[-1]), strict=False):
        table.add_column(name, justify="left" if side == "l" else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 1000
    console.print(table)


def with_noun(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _floored(share: float) -> str:
    return f"{math.floor(1e4 * share) / 1e4:.2%}"


def print_result(
    scenario: Scenario,
    result: Result,
    limit: Capacity | None = None,
    metrics: Mapping[str, float] | None = None,
) -> None:
    s, status = scenario, str(result.status)
    sizes = (with_noun(s.blocks, "block"), with_noun(s.users, "user"), with_noun(s.relays, "relay"))
    if result.status == Status.INFEASIBLE:
        status += (
            ": proved impossible for these groups"
            if result.proved_infeasible
            else ": no schedule was found that meets the demands"
        )
        status += f"; this one meets {_floored(result.demand_met or 0)} of each"
        if result.demand_bound is not None:
            status += f", and none more than {result.demand_bound:.2%}"
    elif result.objective is None:
        status += ": no bound"
    else:
        aim = "weighted " * bool(s.user_weights) + result.objective.upper()
        aim = "a smallest rate of" if result.objective == "max-min" else aim
        status += f": no schedule of these groups beats {aim} {result.bound:.7g}"
        status += f" (gap {result.gap:.1e})"
    print(f"{result.method} on {', '.join(sizes)}\n")
    print(f"SE      {result.se:.6g} bit/s/Hz ({result.se / s.blocks:.4g} a block)")
    print(f"ESE     {result.ese:.6g} bit/s/Hz/W")
    fixed_w = fixed_power_w(s, result.asleep)
    print(f"Power   {result.power_w:.5g} W dissipated, {fixed_w:.5g} W of it fixed")
    print(f"Status  {status}")
    if limit is not None:
        name = "the bound with relays, which is loose" if s.relays else "the capacity"
        share = result.weighted_se / limit.bound if limit.bound else 1
        aim = "weighted " * bool(s.user_weights)
        print(f"Share   {share:.1%} of {name}: {aim}SE {limit.bound:.6g} bit/s/Hz")
    if result.grouping:
        print(f"Groups  {result.groups:,} after pruning, of {result.groups_before_pruning:,}")
    for name, value in (metrics or {}).items():
        print(f"Metric  {name}: {value:.6g}")
    print()

    owners = [
        "BS, phase 1",
        "BS, phase 2",
        *(f"relay {m}" + ", asleep" * (m in result.asleep) for m in range(s.relays)),
    ]
    budgets = zip(owners, s.budgets_w, result.budget_use, strict=True)
    print_table(
        ("Budget", "Sent (W)", "Limit (W)", "Use"),
        (
            (name, f"{use * watts:.3g}", f"{watts:.3g}", f"{use:.1%}")
            for name, watts, use in budgets
        ),
        "lr",
    )
    print()
    rows = []
    for user, rate in enumerate(result.user_rates):
        streams = [stream for stream in result.streams if stream.user == user]
        ways = Counter("direct" if x.relay is None else f"via relay {x.relay}" for x in streams)
        if streams:
            how = ", ".join(f"{count} {way}" for way, count in sorted(ways.items()))
            rows.append((user, f"{rate:.4g}", len({stream.block for stream in streams}), how))
    if rows:
        print_table(("User", "Rate (bit/s/Hz)", "Blocks", "Streams"), rows, "rrrl")
    idle = [str(user) for user, rate in enumerate(result.user_rates) if not rate]
    if idle:
        print(f"Not served: user{'s' * (len(idle) > 1)} {', '.join(idle)}")
    if result.unreachable:
        print(f"Users that no group reaches: {', '.join(map(str, result.unreachable))}")
