"""The plugin contract. Each hook returns a mapping from lower-case names to functions.

A function's first argument comes from relayopt. Its other arguments are the plugin's options,
which users set as in `name(option=value)`. Its docstring's first line is its description.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from relayopt.power import Allocation
    from relayopt.smcs import Candidate, GroupTable, OnDemand

hookspec = pluggy.HookspecMarker("relayopt")
hookimpl = pluggy.HookimplMarker("relayopt")


@hookspec
def relayopt_groupings() -> Mapping[
    str, Callable[..., Iterable[Sequence[Candidate]] | GroupTable | OnDemand]
]:
    """Grouping strategies: `strategy(smcs: SMCs, **options)`.

    A strategy returns or yields groups, each a sequence of candidates of one block and one active
    set. It may instead return a table from one of the compiled helpers on `smcs`, or `OnDemand`
    to propose more groups at given power prices. relayopt checks each group and computes its gains.

    If a block's groups depend on that block alone, set `strategy.blockwise = True`. A sweep over
    the number of blocks then runs the strategy once, for the most blocks.
    """
    raise NotImplementedError


@hookspec
def relayopt_power_policies() -> Mapping[str, Callable[..., Allocation]]:
    """Power policies: `policy(problem: PowerProblem, **options)`.

    A policy picks a group for each block and the power of each hop. relayopt checks the budgets
    and computes the rates. A policy that aims at ESE sets `policy.objective = "ese"`, so that an
    on-demand grouping proposes groups for that aim. One that cares who is served sets
    `policy.prune = False`, and then sees every group.
    """
    raise NotImplementedError


@hookspec
def relayopt_path_loss_models() -> Mapping[str, Callable[..., ArrayLike]]:
    """Path-loss models: `model(link: Link, **options)`.

    A model returns the loss in dB, in the shape of `link.distance_m`; `inf` blocks a link.
    """
    raise NotImplementedError
