"""The record of a run or a metric that failed, with the command that fails in the same way."""

from __future__ import annotations

import shlex
from typing import Any

from relayopt.cell.scenario import Scenario
from relayopt.study.defining.definition import Study
from relayopt.study.defining.given import HeldChannels
from relayopt.study.running.tasks import Task
from relayopt.support.errors import RelayoptError


def failure_record(
    study: Study,
    task: Task,
    scenario: Scenario,
    sample: int,
    slot: int,
    error: RelayoptError,
    metric: str = "",
) -> dict[str, Any]:
    """`scenario` is the task's, under proportional fairness with the weights of that slot."""
    method = task.method
    fields = scenario.model_dump(mode="json", exclude_defaults=True)
    words = ["relayopt", "run", "--grouping", method.grouping, "--power", method.power]
    if method.method:
        words[2:] = ["--capacity"] if task.is_limit else ["--method", method.method]
    words += ["--seed", str(study.seed)]
    if study.channels is None:
        words += ["--sample", str(sample)] + ["--slot", str(slot)] * (slot > 0)
    else:
        options = dict(study.channels)
        path = options.pop("file")
        if isinstance(path, HeldChannels):  # for the user to write with save_channels
            path, options = "channels.npz", {}
        words += ["--channels", path, "--sample", str(sample * study.slots + slot)]
        words += _assignments("--load", options)
    words += _assignments("--set", fields)
    words += [word for path in study.plugins for word in ("--plugin", path)]
    words += ["--metric", metric] if metric else []
    return {
        "method": method.label,
        "point": task.point,
        "seed": study.seed,
        "sample": sample,
        "slot": slot,
        "scenario": fields,
        "error": str(error),
        "command": shlex.join(words),
    } | ({"metric": metric} if metric else {})


def _assignments(flag: str, table: dict[str, Any], prefix: str = "") -> list[str]:
    words = []
    for key, value in table.items():
        if isinstance(value, dict):
            words += _assignments(flag, value, f"{prefix}{key}.")
        elif value is not None:
            words += [flag, f"{prefix}{key}={value}"]
    return words
