"""Tables and one result as text for a terminal."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from relayopt.cell.scenario import Scenario
from relayopt.precoding.limit import Capacity
from relayopt.schedule.energy import fixed_power_w
from relayopt.schedule.result import Result, Status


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
    sizes = {"block": scenario.blocks, "user": scenario.users, "relay": scenario.relays}
    print(f"{result.method} on {', '.join(with_noun(n, noun) for noun, n in sizes.items())}\n")
    for title, text in _headlines(scenario, result, limit):
        print(f"{title:8}{text}")
    for name, value in (metrics or {}).items():
        print(f"Metric  {name}: {value:.6g}")
    print()
    _print_budgets(scenario, result)
    if scenario.forwarding == "pooled" and scenario.relays:
        print()
        _print_relays(result)
    print()
    _print_users(result)


def _headlines(s: Scenario, result: Result, limit: Capacity | None) -> Iterator[tuple[str, str]]:
    summed = f", summed over the blocks ({result.se / s.blocks:.4g} a block)" * (s.blocks > 1)
    yield "SE", f"{result.se:.6g} bit/s/Hz{summed}"
    yield "ESE", f"{result.ese:.6g} bit/s/Hz/W"
    yield "Rate", f"{result.throughput_mbps:.5g} Mbit/s, at {result.mbit_per_joule:.4g} Mbit/J"
    fixed_w = fixed_power_w(s, result.asleep, result.awake_antennas)
    dissipated = f"{result.power_w:.5g} W dissipated, {fixed_w:.5g} W of it fixed"
    yield "Power", f"{dissipated}; {result.sent_w:.4g} W sent"
    if s.bs_antenna_sleep_power_w is not None:
        yield "Awake", f"{result.awake_antennas} of {with_noun(s.bs_antennas, 'BS antenna')}"
    if s.forwarding == "pooled":
        best = ", the best split found" * (s.phase_split == "best")
        yield "Split", f"{result.phase_split:.4g} of the time in phase 1{best}"
    yield "Status", f"{result.status}: {_what_is_proved(s, result)}"
    if result.stop_reason == "converged":
        yield "Stop", "converged"
    elif result.stop_reason is not None:
        yield "Stop", f"it met the limit {result.stop_reason}"
    if limit is not None:
        name = "the bound with relays, which is loose" if s.relays else "the capacity"
        share = result.weighted_se / limit.bound if limit.bound else 1
        aim = "weighted " * bool(s.user_weights)
        yield "Share", f"{share:.1%} of {name}: {aim}SE {limit.bound:.6g} bit/s/Hz"
    if result.grouping:
        yield "Groups", f"{result.groups:,} after pruning, of {result.groups_before_pruning:,}"


def _what_is_proved(scenario: Scenario, result: Result) -> str:
    if result.status == Status.INFEASIBLE:
        verdict = "no schedule was found that meets the demands"
        if result.proved_infeasible:
            verdict = "proved impossible for these groups"
        verdict += f"; this one meets {_floored(result.demand_met or 0)} of each"
        if result.demand_bound is not None:
            verdict += f", and none more than {result.demand_bound:.2%}"
        return verdict
    if result.objective is None:
        return "no bound"
    weighted, bound = "weighted " * bool(scenario.user_weights), f"{result.bound:.7g}"
    claim = {
        "se": f"beats {weighted}SE {bound}",
        "ese": f"beats {weighted}ESE {bound}",
        "max-min": f"beats a smallest rate of {bound}",
        "power": f"sends less than {bound} W",
        "dissipated": f"dissipates less than {bound} W",
    }[result.objective]
    return f"no schedule of these groups {claim} (gap {result.gap:.1e})"


def _print_budgets(scenario: Scenario, result: Result) -> None:
    relays = [f"relay {m}" + ", asleep" * (m in result.asleep) for m in range(scenario.relays)]
    owners = ["BS, phase 1", "BS, phase 2", *relays]
    rows = [
        (owner, f"{use * watts:.3g}", f"{watts:.3g}", f"{use:.1%}")
        for owner, watts, use in zip(owners, scenario.budgets_w, result.budget_use, strict=True)
    ]
    print_table(("Budget", "Sent (W)", "Limit (W)", "Use"), rows, "lr")


def _print_relays(result: Result) -> None:
    rows = []
    flows = zip(result.relay_received, result.relay_delivered, strict=True)
    for relay, (received, delivered) in enumerate(flows):
        hops = Counter(hop.phase for s in result.streams if s.relay == relay for hop in s.hops)
        rows.append((relay, f"{received:.4g}", f"{delivered:.4g}", hops[1], hops[2]))
    header = ("Relay", "Receives (bit/s/Hz)", "Delivers (bit/s/Hz)", "Streams in", "Streams out")
    print_table(header, rows, "r")


def _print_users(result: Result) -> None:
    by_user = defaultdict(list)
    for stream in result.streams:
        by_user[stream.user].append(stream)
    rows = []
    for user, rate in enumerate(result.user_rates):
        if streams := by_user[user]:
            ways = Counter("direct" if s.relay is None else f"via relay {s.relay}" for s in streams)
            how = ", ".join(f"{count} {way}" for way, count in sorted(ways.items()))
            rows.append((user, f"{rate:.4g}", len({stream.block for stream in streams}), how))
    if rows:
        print_table(("User", "Rate (bit/s/Hz)", "Blocks", "Streams"), rows, "rrrl")
    idle = [str(user) for user, rate in enumerate(result.user_rates) if not rate]
    if idle:
        print(f"Not served: user{'s' * (len(idle) > 1)} {', '.join(idle)}")
    if result.unreachable:
        print(f"Users that no group reaches: {', '.join(map(str, result.unreachable))}")
