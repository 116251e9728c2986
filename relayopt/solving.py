"""Schedules one sample, or a batch of them."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from relayopt import _core
from relayopt.cell.batch import ChannelBatch
from relayopt.cell.channels import Channels
from relayopt.cell.parameters import require_batch_memory
from relayopt.cell.sample import Sample, Samples, observe, observe_batch
from relayopt.cell.scenario import Scenario
from relayopt.precoding.cell import is_batched, is_built_in
from relayopt.precoding.limit import Capacity, capacity_of
from relayopt.precoding.planning import bytes_per_sample, plan_method, solve_batched
from relayopt.precoding.scaling import one_blas_thread
from relayopt.registry.binding import Binding
from relayopt.registry.lookup import bind, current
from relayopt.schedule.outcome import Plan, settle
from relayopt.schedule.result import Result, detached
from relayopt.schedule.result_batch import ResultBatch, gathered
from relayopt.schedule.setups import best_setup, has_setups
from relayopt.schedule.streams import Stream
from relayopt.schedule.traits import aim_of
from relayopt.support.errors import RelayoptError, require_type, warn
from relayopt.support.spec import parse_spec, split_method
from relayopt.support.threads import map_in_threads
from relayopt.support.units import checked_count
from relayopt.zero_forcing.groups import Grouping, beamform
from relayopt.zero_forcing.planning import plan_groups, prunes
from relayopt.zero_forcing.search import PowerModel

Choice = str | Callable[..., Any]
CAPACITY = "capacity"
DIRTY_PAPER = "dpc"
"""Another name for the capacity, unless a plugin has taken it."""
MOST_THREADS = 1024
"""More than any machine has cores, so a larger number is a slip."""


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
    began = time.perf_counter()
    options = method_options, grouping_options, power_options
    solver = _solver(grouping, power, method, *options, prune)
    sample = observe(scenario, channels, seed)
    with _team(threads):
        return solver.result(scenario, sample, began)


def solve_batch(
    scenario: Scenario,
    channels: ChannelBatch,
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
) -> ResultBatch:
    """Schedule many samples. Each gets the result that `solve` gives it, to the bit.

    The methods on direct links, and plugins with ``batched = True``, take all samples in one call.
    Any other method takes them one by one. A sample that fails gets NaN, and a warning says why. If
    all fail, the first error is raised.

    Parameters
    ----------
    scenario : Scenario
        A batch that would take more than its `max_memory_mb` is refused.
    channels : ChannelBatch
        From `Scenario.draw_batch`, a `ChannelFile` or arrays.
    grouping, power, method, grouping_options, power_options, method_options, seed, prune
        As for `solve`.
    threads : int
        How many samples are worked on at once. A plugin is never called from two threads.

    Returns
    -------
    ResultBatch

    Examples
    --------
    >>> scenario = relayopt.Scenario(
    ...     snr_db=10, blocks=1, relays=0, users=4, bs_antennas=8, user_antennas=1
    ... )
    >>> results = relayopt.solve_batch(scenario, scenario.draw_batch(100), method="wmmse")
    >>> results.se.shape, results.precoders.direct.shape
    ((100,), (100, 1, 4, 8, 1))
    >>> results[7].se == relayopt.solve(scenario, scenario.draw(0, 7), method="wmmse").se
    True
    """
    options = method_options, grouping_options, power_options
    solver = _solver(grouping, power, method, *options, prune)
    if isinstance(channels, Channels):
        raise RelayoptError(
            "solve_batch needs a ChannelBatch, got one sample; call solve, or make a batch with "
            "scenario.draw_batch(count) or ChannelBatch.of([channels])"
        )
    require_type("scenario", scenario, Scenario)
    require_type("channels", channels, ChannelBatch)
    at_once = runs_in_batches(scenario, solver.strategy)
    require_batch_memory(scenario.max_memory_mb, len(channels), bytes_per_sample(scenario, at_once))
    samples = observe_batch(scenario, channels, seed)
    if at_once:
        with _team(threads):
            results = solve_samples(scenario, samples, solver.strategy)
    else:
        results = _one_by_one(scenario, samples, solver, _checked_threads(threads))
    if results.errors:
        first, error = min(results.errors.items())
        if len(results.errors) == len(results):
            raise error
        warn(
            f"{len(results.errors):,} of {len(results):,} samples failed and have NaN; "
            f"results.errors has the causes. Sample {first}: {error}",
            stacklevel=2,
        )
    return results


@dataclass(frozen=True)
class Solver:
    """What schedules a sample: a method, or else a grouping strategy and a power policy."""

    strategy: Binding
    """The method or the grouping."""
    policy: Binding | None = None
    prune: bool = True

    @property
    def name(self) -> str:
        return self.strategy.name + (f"+{self.policy.name}" if self.policy else "")

    @property
    def built_in(self) -> bool:
        return is_built_in(self.strategy) and (self.policy is None or is_built_in(self.policy))

    def plan(self, scenario: Scenario, sample: Sample) -> Plan:
        if self.policy is None:
            return plan_named(scenario, sample, self.strategy)
        return _plan_pair(scenario, sample, self.strategy, self.policy, self.prune)

    def result(self, scenario: Scenario, sample: Sample, began: float) -> Result:
        """`began` is when the work began, by `time.perf_counter`."""
        outcome = settle(scenario, sample, self.plan(scenario, sample))
        return outcome.result(time.perf_counter() - began)


def _solver(
    grouping: Choice,
    power: Choice,
    method: Choice | None,
    method_options: Mapping[str, Any] | None,
    grouping_options: Mapping[str, Any] | None,
    power_options: Mapping[str, Any] | None,
    prune: bool,
) -> Solver:
    """From the arguments of `solve`."""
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
    if method is None:
        strategy = bind("grouping", grouping, grouping_options)
        return Solver(strategy, bind("power policy", power, power_options), prune)
    if isinstance(method, str) and is_capacity(method):
        raise RelayoptError(
            "the capacity is a bound, not a schedule: call relayopt.capacity, or pass --capacity"
        )
    return Solver(bind("method", method, method_options))


def is_capacity(method: str) -> bool:
    """Whether a method's name, with any options, stands for the capacity."""
    name = parse_spec(method)[0]
    return name == CAPACITY or (name == DIRTY_PAPER and not current().offers("method", name))


def _checked_threads(threads: int) -> int:
    return checked_count("threads", threads, 1, MOST_THREADS)


def _team(threads: int) -> AbstractContextManager[None]:
    threads = _checked_threads(threads)
    return _core.Team(threads) if threads > 1 else nullcontext()


def _plan_pair(
    scenario: Scenario, sample: Sample, strategy: Binding, policy: Binding, prune: bool = True
) -> Plan:
    cell = beamform(scenario, sample)
    groups = Grouping(scenario, sample, cell, strategy, prunes(policy) if prune else 0)
    return plan_groups(scenario, groups, policy, PowerModel.of(scenario))


def _zero_forcing(
    scenario: Scenario, sample: Sample, grouping: Choice, power: Choice
) -> tuple[Stream, ...]:
    """The work of `Cell.zero_forcing`."""
    pair = bind("grouping", grouping), bind("power policy", power)
    return _plan_pair(scenario, sample, *pair).streams()


def plan_named(scenario: Scenario, sample: Sample, method: Binding) -> Plan:
    scenario = _without_idle_choice(scenario, method)
    if has_setups(scenario, aim := aim_of(method)):
        return best_setup(scenario, sample, aim, lambda s, one, _: _plan_method(method, s, one))
    return _plan_method(method, scenario, sample)._replace(scenario=scenario)


def _without_idle_choice(scenario: Scenario, method: Binding) -> Scenario:
    """The built-in batched methods send the same in both phases, so every split is their best."""
    if scenario.phase_split == "best" and is_batched(method) and is_built_in(method):
        return scenario.model_copy(update={"phase_split": 0.5})
    return scenario


def _plan_method(method: Binding, scenario: Scenario, sample: Sample) -> Plan:
    return plan_method(scenario, sample, method, _zero_forcing)


def runs_in_batches(scenario: Scenario, method: Binding) -> bool:
    """Whether `solve_samples` can take the method. If not, its samples are planned one by one."""
    if method.kind != "method" or not is_batched(method):
        return False
    return not has_setups(_without_idle_choice(scenario, method), aim_of(method))


def solve_samples(scenario: Scenario, samples: Samples, method: Binding) -> ResultBatch:
    """All samples in one call of a method that `runs_in_batches`. A failure is only recorded."""
    return solve_batched(_without_idle_choice(scenario, method), samples, method, _zero_forcing)


def _one_by_one(scenario: Scenario, samples: Samples, solver: Solver, threads: int) -> ResultBatch:
    """A plugin need not be safe in threads, so with one the threads share each sample's blocks."""

    def attempt(index: int) -> Result | RelayoptError:
        try:
            result = solver.result(scenario, samples[index], time.perf_counter())
        except RelayoptError as error:
            return error
        return detached(result) if solver.policy else result  # only a pair's holds its search

    began = time.perf_counter()
    if solver.built_in and min(threads, len(samples)) > 1:
        with one_blas_thread(scenario):
            outcomes = map_in_threads(attempt, len(samples), threads)
    else:
        with _team(threads):
            outcomes = [attempt(index) for index in range(len(samples))]
    return gathered(scenario, solver.name, outcomes, time.perf_counter() - began)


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
