"""The row of numbers that a study stores for each run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from relayopt.cell.channels import Real

# A row holds these, then the user rates, then the metrics. The order is a file format.
COLUMNS = (
    *("se", "weighted_se", "power_w", "groups", "groups_before_pruning", "gap", "status"),
    *("sent_w", "awake_antennas", "chosen_phase_split", "failed_metrics"),
)
EARLY_COLUMNS = 7
"""How many of them a row has in formats 1 and 2."""
LATER_VARIABLES = (*COLUMNS[EARLY_COLUMNS:], "throughput_mbps", "mbit_per_joule")
"""Names that were free in format 2. A user's metric of such a name takes its place."""
STATUSES = ("optimal", "bounded", "heuristic", "failed", "infeasible", "limit")
FAILED = STATUSES.index("failed")
INFEASIBLE = STATUSES.index("infeasible")
LIMIT = STATUSES.index("limit")
NOT_RUN = -1
SE, WEIGHTED_SE, POWER_W, GAP, STATUS, FAILED_METRICS = map(
    COLUMNS.index, ("se", "weighted_se", "power_w", "gap", "status", "failed_metrics")
)
RATES = len(COLUMNS)
"""Where the user rates start."""


def widened(rows: Real) -> Real:
    """Rows of format 1 or 2, with NaN in the columns that came later."""
    return np.insert(rows, [EARLY_COLUMNS] * (RATES - EARLY_COLUMNS), np.nan, axis=-1)


@dataclass(frozen=True)
class Chunk:
    """The results of consecutive samples. A run that was not asked for has the status NOT_RUN."""

    start: int
    rows: Real  # (samples, methods x points, columns + users + metrics)
    failures: list[dict[str, Any]]
