"""The built-in power policies."""

from collections.abc import Callable

from relayopt.registry.kinds import hookimpl
from relayopt.zero_forcing.power import Allocation, PowerProblem


def sem(problem: PowerProblem, tolerance: float = 1e-6, max_nodes: int = 2000) -> Allocation:
    """The most SE, with a proof."""
    return problem.maximize("se", tolerance=tolerance, max_nodes=max_nodes)


def esem(problem: PowerProblem, tolerance: float = 1e-6, max_nodes: int = 2000) -> Allocation:
    """The most ESE, with a proof."""
    return problem.maximize("ese", tolerance=tolerance, max_nodes=max_nodes)


def max_min(problem: PowerProblem, tolerance: float = 1e-6, max_nodes: int = 2000) -> Allocation:
    """The largest rate that every user can have, with a proof."""
    return problem.maximize("max-min", tolerance=tolerance, max_nodes=max_nodes)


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


@hookimpl
def relayopt_power_policies() -> dict[str, Callable[..., Allocation]]:
    return {
        "sem": sem,
        "esem": esem,
        "max-min": max_min,
        "epa": epa,
        "sem-paper": sem_paper,
        "esem-paper": esem_paper,
    }
