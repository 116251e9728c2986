"""The built-in power policies."""

from collections.abc import Callable, Mapping
from typing import Any

from relayopt.registry.kinds import hookimpl
from relayopt.support.errors import RelayoptError
from relayopt.zero_forcing.allocation import Allocation
from relayopt.zero_forcing.power import PowerProblem
from relayopt.zero_forcing.settings import MAX_NODES, TOLERANCE


def sem(
    problem: PowerProblem, tolerance: float = TOLERANCE, max_nodes: int = MAX_NODES
) -> Allocation:
    """The most SE, with a proof."""
    return problem.maximize("se", tolerance=tolerance, max_nodes=max_nodes)


def esem(
    problem: PowerProblem, tolerance: float = TOLERANCE, max_nodes: int = MAX_NODES
) -> Allocation:
    """The most ESE, with a proof."""
    return problem.maximize("ese", tolerance=tolerance, max_nodes=max_nodes)


def max_min(
    problem: PowerProblem, tolerance: float = TOLERANCE, max_nodes: int = MAX_NODES
) -> Allocation:
    """The largest rate that every user can have, with a proof."""
    return problem.maximize("max-min", tolerance=tolerance, max_nodes=max_nodes)


def min_power(
    problem: PowerProblem,
    dissipated: bool = False,
    tolerance: float = TOLERANCE,
    max_nodes: int = MAX_NODES,
) -> Allocation:
    """The least power that meets the demands, with a proof: what is sent, or all that is drawn."""
    objective = _least_of({"dissipated": dissipated})
    return problem.maximize(objective, tolerance=tolerance, max_nodes=max_nodes)


def _least_of(options: Mapping[str, Any]) -> str:
    dissipated = options.get("dissipated", False)
    if str(dissipated).lower() not in ("true", "false"):
        raise RelayoptError(f"dissipated = {dissipated!r}: must be true or false")
    return "dissipated" if str(dissipated).lower() == "true" else "power"


def epa(problem: PowerProblem) -> Allocation:
    """Each budget split equally over its hops."""
    return problem.equal_power()


def sem_paper(problem: PowerProblem, steps: int = 400) -> Allocation:
    """SE by the paper's printed rules and subgradient steps."""
    return problem.subgradient("se", steps)


def esem_paper(problem: PowerProblem, steps: int = 400) -> Allocation:
    """ESE by the paper's printed rules and subgradient steps."""
    return problem.subgradient("ese", steps)


esem.objective = esem_paper.objective = "ese"  # type: ignore[attr-defined]
max_min.objective = "max-min"  # type: ignore[attr-defined]
min_power.objective = _least_of  # type: ignore[attr-defined]
sem.is_one_search = esem.is_one_search = True  # type: ignore[attr-defined]
max_min.is_one_search = min_power.is_one_search = True  # type: ignore[attr-defined]
sem_paper.pooled = esem_paper.pooled = False  # type: ignore[attr-defined]


@hookimpl
def relayopt_power_policies() -> dict[str, Callable[..., Allocation]]:
    return {
        "sem": sem,
        "esem": esem,
        "max-min": max_min,
        "min-power": min_power,
        "epa": epa,
        "sem-paper": sem_paper,
        "esem-paper": esem_paper,
    }
