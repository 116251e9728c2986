"""The built-in grouping strategies."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

from relayopt.registry.kinds import hookimpl
from relayopt.zero_forcing.smcs import OnDemand, Proposal, Query, SMCs
from relayopt.zero_forcing.table import GroupTable, TooManyGroupsError

BOUNDING_BRANCHES = 2000
"""For each block, in the pass that gives `priced` its bound. The default cell needs about that."""


def esga(smcs: SMCs, alpha: float | None = None) -> GroupTable:
    """Every semi-orthogonal group; for small cells."""
    return smcs.exhaustive_groups(alpha)


def ocga(smcs: SMCs, alpha: float | None = None) -> GroupTable:
    """One group for each seed, grown by the largest orthogonal component."""
    return smcs.greedy_groups(alpha)


def rg(smcs: SMCs, alpha: float | None = None) -> GroupTable:
    """One random semi-orthogonal group for each block."""
    return smcs.random_groups(alpha)


def _first_groups(smcs: SMCs, alpha: float) -> GroupTable:
    """A search on demand may begin anywhere: if memory is short, from one group a block."""
    try:
        return smcs.greedy_groups(alpha)
    except TooManyGroupsError:
        return smcs.random_groups(alpha)


def exact(smcs: SMCs, max_branches: int = 1_000_000) -> OnDemand:
    """The best of all groups that can be zero-forced; ignores alpha."""
    return OnDemand(_first_groups(smcs, 1.0), partial(smcs.best_groups, max_branches=max_branches))


def priced(smcs: SMCs, max_branches: int = BOUNDING_BRANCHES) -> OnDemand:
    """Greedy groups that follow the users' weights and the prices of power; ignores alpha."""

    def propose(query: Query) -> Proposal:
        if query.everything:
            return Proposal([])
        grown = smcs.good_groups(query)
        if query.quick or len(cast(GroupTable, grown.groups)):
            return grown
        # No greedy group is left. The bound over all groups comes from one pass of exact's search.
        return replace(smcs.best_groups(query, max_branches), groups=[])

    return OnDemand(_first_groups(smcs, 0.0), propose)


ocga.blockwise = rg.blockwise = True  # type: ignore[attr-defined]


@hookimpl
def relayopt_groupings() -> dict[str, Callable[..., GroupTable | OnDemand]]:
    return {"esga": esga, "ocga": ocga, "rg": rg, "exact": exact, "priced": priced}
