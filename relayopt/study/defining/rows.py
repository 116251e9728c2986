"""The row of numbers that a study stores for each run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from relayopt.cell.channels import Real

# A row holds these, then the user rates, then the metrics. The order is a file format.
COLUMNS = ("se", "weighted_se", "power_w", "groups", "groups_before_pruning", "gap", "status")
WORST = slice(COLUMNS.index("gap"), len(COLUMNS))
STATUSES = ("optimal", "bounded", "heuristic", "failed", "infeasible", "limit")
FAILED = STATUSES.index("failed")
INFEASIBLE = STATUSES.index("infeasible")
LIMIT = STATUSES.index("limit")
NOT_RUN = -1
STATUS = COLUMNS.index("status")


@dataclass(frozen=True)
class Chunk:
    """The results of consecutive samples. A run that was not asked for has the status NOT_RUN."""

    start: int
    rows: Real  # (samples, methods x points, columns + users)
    failures: list[dict[str, Any]]
