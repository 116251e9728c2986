"""Schedules one sample."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from relayopt import _core
from relayopt.cell.channels import Channels
from relayopt.cell.sample import Sample, observe
from relayopt.cell.scenario import Scenario
from relayopt.precoding.limit import Capacity, capacity_of
from relayopt.precoding.planning import plan_method
from relayopt.registry.binding import Binding
from relayopt.registry.lookup import bind
from relayopt.schedule.outcome import Plan, settle
from relayopt.schedule.result import Result
from relayopt.schedule.streams import Stream
from relayopt.support.errors import RelayoptError, require_type
from relayopt.support.spec import parse_spec, split_method
from relayopt.support.units import checked_count
from relayopt.zero_forcing.groups import Grouping, beamform
from relayopt.zero_forcing.planning import plan_groups, prunes
from relayopt.zero_forcing.search import PowerModel

Choice = str | Callable[..., Any]
CAPACITY = "capacity"


class _Default(str):
    """Tells an argument that was left out from one that was given with the same value."""


_OCGA, _ESEM = _Default("ocga"), _Default("esem")


class Groups:
    """A strategy's pruned groups for one sample, from `group`. They serve any power budget."""

    def __init__(self, grouping: Grouping) -> None:
        self._grouping = grouping

    @property
    def count(self) -> int:
        """Groups after pruning, over all blocks; also ``len(groups)``."""
        return len(self._grouping.table)

    @property
    def count_before_pruning(self) -> int:
        """Groups that the strategy gave, over all blocks."""
        return self._grouping.table.found

    def __len__(self) -> int:
        return self.count

    def __repr__(self) -> str:
        name, before = self._grouping.strategy.name, self.count_before_pruning
        return f"<Groups {name}: {self.count} of {before} left after pruning>"


def solve(
    scenario: Scenario,
    channels: Channels,
    grouping: Choice = _OCGA,
    power: Choice = _ESEM,
    *,
    method: Choice | None = None,
    method_options: Mapping[str, Any] | None = None,
    grouping_options: Mapping[str, Any] | None = None,
    power_options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    prune: bool = True,
    threads: int = 1,
) -> Result:
    r"""Schedule one sample.

    Over the streams :math:`s` of all blocks, each at the SINR :math:`\gamma_s` of its weaker hop,
    and the watts :math:`p_b` sent on each budget, the two objectives are

    .. math::

        \mathrm{SE} = \sum_s \tfrac12 \log_2(1 + \gamma_s), \qquad
        \mathrm{ESE} = \frac{\mathrm{SE}}{P_\text{fixed} + \tfrac12 \sum_b \xi_b p_b}.

    Parameters
    ----------
    scenario : Scenario
        The budgets, the noise and the power model. Its sizes must be those of `channels`.
    channels : Channels
        One sample, drawn or loaded.
    grouping, power : str or function
        The strategy that offers groups, and the policy that picks among them. A name may have
        options, as in ``"sem(tolerance=1e-4)"``.
    method : str or function, optional
        In place of those two: a method such as ``"wmmse"`` or ``"joint(objective='ese')"``, or
        ``"GROUPING+POWER"``.
    grouping_options, power_options, method_options : mapping, optional
        More options for each.
    seed : int, optional
        Drives random methods and the estimation error; by default the channels' own.
    prune : bool
        Drop the groups that cannot be in an optimum.
    threads : int
        How many blocks the core works on at once. The result is the same to the bit.

    Returns
    -------
    Result

    Examples
    --------
    >>> scenario = relayopt.Scenario()
    >>> result = relayopt.solve(scenario, scenario.draw(seed=1), "exact", "sem")
    >>> result.status == "optimal" and result.se <= result.bound
    True
    >>> relayopt.solve(scenario, scenario.draw(seed=1), method="joint").se > result.se
    True
    """
    if method is not None:
        if grouping is not _OCGA or power is not _ESEM:
            raise RelayoptError("give a method, or a grouping and a power policy, not both")
        parts = split_method(method) if isinstance(method, str) else []
        if len(parts) > 2 or parts[1:] == ["pf"]:
            raise RelayoptError(
                f"the method {method!r} must be a name or GROUPING+POWER; +pf needs a study's slots"
            )
        if len(parts) == 2:
            (grouping, power), method = parts, None
    if method_options if method is None else grouping_options or power_options:
        raise RelayoptError(
            "method_options go with a named method, and the other options with GROUPING+POWER"
        )
    if isinstance(method, str) and parse_spec(method)[0] == CAPACITY:
        raise RelayoptError(
            "the capacity is a bound, not a schedule: call relayopt.capacity, or pass --capacity"
        )
    began = time.perf_counter()
    with _team(threads):
        if method is not None:
            binding = bind("method", method, method_options)
            sample = observe(scenario, channels, seed)
            plan = plan_named(scenario, sample, binding)
        else:
            strategy = bind("grouping", grouping, grouping_options)
            policy = bind("power policy", power, power_options)
            sample = observe(scenario, channels, seed)
            plan = _plan_pair(scenario, sample, strategy, policy, prune)
        return settle(scenario, sample, plan).result(time.perf_counter() - began)


def _team(threads: int) -> AbstractContextManager[None]:
    lanes = checked_count("threads", threads, 1, 1024)
    return _core.Team(lanes) if lanes > 1 else nullcontext()


def _plan_pair(
    scenario: Scenario, sample: Sample, strategy: Binding, policy: Binding, prune: bool = True
) -> Plan:
    cell = beamform(scenario, sample)
    groups = Grouping(scenario, sample, cell, strategy, prunes(policy) if prune else 0)
    return plan_groups(scenario, groups, policy, PowerModel.of(scenario))


def plan_named(scenario: Scenario, sample: Sample, method: Binding) -> Plan:
    def zero_forcing(grouping: Choice, power: Choice) -> tuple[Stream, ...]:
        pair = bind("grouping", grouping), bind("power policy", power)
        return _plan_pair(scenario, sample, *pair).streams()

    return plan_method(scenario, sample, method, zero_forcing)


def capacity(
    scenario: Scenario, channels: Channels, *, tolerance: float = 1e-6, threads: int = 1
) -> Capacity:
    r"""A proved upper bound on the SE of any scheme, on the true channels.

    With no relays it is the sum capacity under dirty-paper coding, by the dual uplink:

    .. math::

        \max_{\sum \operatorname{tr} Q \le P} \; \sum_n \log_2
        \det\Bigl(I + \frac{1}{\sigma^2} \sum_k H_{nk}^H Q_{nk} H_{nk}\Bigr).

    With relays it bounds the two-phase protocol, and is loose.

    Parameters
    ----------
    scenario, channels, threads
        As for `solve`. Demands and `csi_error` play no part, as they can only lower the SE.
    tolerance : float
        With no relays, the most that the bound may lie above the capacity, relatively.

    Returns
    -------
    Capacity

    Examples
    --------
    >>> scenario = relayopt.Scenario(relays=0)
    >>> channels = scenario.draw(seed=1)
    >>> limit = relayopt.capacity(scenario, channels)
    >>> round(relayopt.solve(scenario, channels, method="joint").se / limit.bound, 2)
    0.97
    """
    sample = observe(scenario, channels, None)
    with _team(threads):
        return capacity_of(scenario, sample.true, tolerance)


def group(
    scenario: Scenario,
    channels: Channels,
    grouping: Choice = "ocga",
    *,
    options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    prune: bool = True,
) -> Groups:
    """Beamform, run a grouping strategy and prune its groups: the first half of `solve`.

    Parameters
    ----------
    scenario, channels, grouping, seed, prune
        As for `solve`.
    options : mapping, optional
        More options for the strategy.

    Returns
    -------
    Groups
        For `allocate`, at any budgets.
    """
    strategy, sample = bind("grouping", grouping, options), observe(scenario, channels, seed)
    return Groups(Grouping(scenario, sample, beamform(scenario, sample), strategy, bool(prune)))


def allocate(
    scenario: Scenario,
    groups: Groups,
    power: Choice = "esem",
    *,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Pick a group for each block and the power of each hop: the second half of `solve`.

    Parameters
    ----------
    scenario : Scenario
        It may differ from that of `groups` in budgets, noise, weights and the power model.
    groups : Groups
        From `group`.
    power : str or function
        A power policy, as for `solve`.
    options : mapping, optional
        More options for the policy.

    Returns
    -------
    Result

    Examples
    --------
    >>> scenario = relayopt.Scenario()
    >>> groups = relayopt.group(scenario, scenario.draw())
    >>> low, high = (relayopt.allocate(scenario.replace(bs_power_dbm=p), groups) for p in (0, 30))
    >>> low.se < high.se
    True
    """
    require_type("groups", groups, Groups)
    policy = bind("power policy", power, options)
    return _allocated(scenario, groups._grouping.suited_to(scenario, prunes(policy)), policy)


def _allocated(scenario: Scenario, groups: Grouping, policy: Binding) -> Result:
    began = time.perf_counter()
    plan = plan_groups(scenario, groups, policy, PowerModel.of(scenario))
    return settle(scenario, groups.sample, plan).result(time.perf_counter() - began)
