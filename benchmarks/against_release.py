"""`solve` and the paper's evaluation against another build, such as the first release's.

Usage: against_release.py FOLDER [SAMPLES], where FOLDER is a checkout that is built in place.
"""

import json
import os
import subprocess
import sys
import tempfile
from statistics import median
from typing import Any

from timing import start, table, timed

WIDE = "ocga(alpha=0.8)"
CASES: dict[str, tuple[dict[str, int], str]] = {
    "the default cell, `ocga`": ({}, "ocga"),
    "the default cell, `exact`": ({}, "exact"),
    "6 relays": ({"relays": 6}, "ocga"),
    "4 user antennas": ({"user_antennas": 4}, "ocga"),
    "80 users, alpha 0.8": ({"users": 80}, WIDE),
    "32 BS and 8 relay antennas, 20 users, one block, alpha 0.8": (
        {"bs_antennas": 32, "relay_antennas": 8, "users": 20, "blocks": 1},
        WIDE,
    ),
}
SERVER = """
import json, sys, time, relayopt
for line in sys.stdin:
    fields, grouping, sample = json.loads(line)
    s = relayopt.Scenario(**fields)
    channels, times = s.draw(1, sample), []
    for _ in range(2):
        began = time.perf_counter()
        result = relayopt.solve(s, channels, grouping, "esem")
        times.append(1e3 * (time.perf_counter() - began))
    print(json.dumps([min(times), result.ese, result.groups]), flush=True)
"""


def ask(server: Any, *request: object) -> list[float]:
    print(json.dumps(request), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def main(folder: str) -> None:
    other = os.path.abspath(sys.argv.pop(1))
    samples, rows = start(1000), []
    builds: list[dict[str, Any]] = [
        {"env": os.environ | paths, "cwd": folder} for paths in ({"PYTHONPATH": other}, {})
    ]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    servers = [subprocess.Popen([sys.executable, "-c", SERVER], **pipes, **b) for b in builds]
    for name, case in CASES.items():
        # The two take turns, so that they share the machine's noise.
        runs = [[ask(server, *case, i) for server in servers] for i in range(1 + samples // 25)]
        rows.append(
            (
                name,
                median(new[0] for _, new in runs),
                median(old[0] / new[0] for old, new in runs),
                f"{max(abs(new[1] / old[1] - 1) for old, new in runs):.0e}",
                sum(old[2] != new[2] for old, new in runs),
            )
        )
    for server in servers:
        server.communicate()
    table(["`solve` with ESEM", "ms", "times faster", "ESE differs by", "other group counts"], rows)
    words = [sys.executable, "-m", "relayopt", "reproduce", f"--samples={samples}", "--out"]
    old, new = (
        timed(subprocess.run, [*words, str(i)], check=True, capture_output=True, **build)[0]
        for i, build in enumerate(builds)
    )
    print(f"\nThe paper's evaluation takes {new / 1e3:.0f} s, {old / new:.2f} times faster.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(name)
