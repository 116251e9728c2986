"""Threads, vector paths and blocks that tie, each against its own baseline."""

from collections.abc import Callable
from functools import partial
from statistics import mean, median

from timing import start, table, timed

import relayopt
from relayopt import _core


def solver(
    s: relayopt.Scenario, method: str, threads: int = 1, path: str = ""
) -> Callable[[int], float]:
    def milliseconds(sample: int) -> float:
        own = _core.vector_paths()[0]
        _core.use_vector_path(path or own)
        ms, _ = timed(partial(relayopt.solve, s, s.draw(1, sample), method=method, threads=threads))
        _core.use_vector_path(own)
        return ms

    return milliseconds


def main() -> None:
    samples, default = start(100), relayopt.Scenario()
    wide, many = default.replace(blocks=273), default.replace(user_antennas=4)
    pairs = {
        "273 blocks, one thread over two": (
            solver(wide, "ocga+esem"),
            solver(wide, "ocga+esem", 2),
        ),
        "4 user antennas, the plain path over the widest": (
            solver(many, "ocga+esem", path="plain"),
            solver(many, "ocga+esem"),
        ),
    }
    for blocks in (6, 25):
        s = default.replace(blocks=blocks)
        for name, fading in (("flat", "tdl-a(delay_spread_ns=0)"), ("`lte-epa`", "lte-epa")):
            pair = solver(s.replace(fading=fading), "exact+sem"), solver(s, "exact+sem")
            pairs[f"`exact+sem`, {blocks} blocks, {name} over independent"] = pair
    rows = []
    for name, pair in pairs.items():
        count = samples if "exact" in name else 1 + samples // 4
        first, second = zip(*([job(i) for job in pair] for i in range(count)), strict=True)
        rows.append((name, median(first) / median(second), mean(first) / mean(second)))
    table(["times", "ratio of medians", "ratio of means"], rows)


if __name__ == "__main__":
    main()
