"""Schedules one sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from relayopt.cell.channels import Channels
from relayopt.cell.sample import observe
from relayopt.cell.scenario import Scenario
from relayopt.registry.binding import Binding
from relayopt.registry.lookup import bind
from relayopt.schedule.outcome import settle
from relayopt.schedule.result import Result
from relayopt.support.errors import require_type
from relayopt.zero_forcing.groups import Grouping, beamform
from relayopt.zero_forcing.planning import plan_groups, prunes
from relayopt.zero_forcing.power import PowerModel

Choice = str | Callable[..., Any]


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
    grouping: Choice = "ocga",
    power: Choice = "esem",
    *,
    grouping_options: Mapping[str, Any] | None = None,
    power_options: Mapping[str, Any] | None = None,
    seed: int | None = None,
    prune: bool = True,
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
    grouping_options, power_options : mapping, optional
        More options for each.
    seed : int, optional
        Drives random methods and the estimation error; by default the channels' own.
    prune : bool
        Drop the groups that cannot be in an optimum.

    Returns
    -------
    Result

    Examples
    --------
    >>> scenario = relayopt.Scenario()
    >>> result = relayopt.solve(scenario, scenario.draw(seed=1), "exact", "sem")
    >>> result.status == "optimal" and result.se <= result.bound
    True
    """
    strategy = bind("grouping", grouping, grouping_options)
    policy = bind("power policy", power, power_options)
    sample = observe(scenario, channels, seed)
    groups = Grouping(
        scenario, sample, beamform(scenario, sample), strategy, prune and prunes(policy)
    )
    return _allocated(scenario, groups, policy)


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
    return Groups(Grouping(scenario, sample, beamform(scenario, sample), strategy, prune))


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
    plan = plan_groups(scenario, groups, policy, PowerModel.of(scenario))
    return settle(scenario, groups.sample.channels, plan).result()
