"""How the cost of `solve` with OCGA and ESEM grows with each size of the cell."""

import ctypes
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

from timing import cpu_timed, peak_mb, start, table

import relayopt

SIZES = {
    "users": (2, 5, 10, 20, 40, 80),
    "relays": (0, 1, 2, 3, 4, 6),
    "bs_antennas": (2, 4, 8, 16, 32),
    "relay_antennas": (2, 4, 8),
    "user_antennas": (1, 2, 4),
}
BLOCKS = (10, 100, 1000)


def costs(
    samples: int, field: str, values: tuple[int, ...], power: str = "esem"
) -> tuple[list[float], float]:
    """The median time at each value, and the largest gap. The values take turns, to share noise."""
    scenarios = [relayopt.Scenario(**{field: value}) for value in values]
    times: list[list[float]] = [[] for _ in values]
    gap = 0.0
    for sample in range(samples):
        for scenario, found in zip(scenarios, times, strict=True):
            ms, result = cpu_timed(relayopt.solve, scenario, scenario.draw(1, sample), power=power)
            found.append(ms)
            gap = max(gap, result.gap or 0.0)
    return list(map(median, times)), gap


def memory_kb(blocks: int, samples: int) -> float:
    """The median rise of the peak during a solve, for each block."""
    scenario, rises = relayopt.Scenario(blocks=blocks), []
    relayopt.solve(scenario, scenario.draw())
    for sample in range(samples):
        ctypes.CDLL(None).malloc_trim(0)  # or the solve would reuse freed pages unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = peak_mb()
        relayopt.solve(scenario, scenario.draw(1, sample))
        rises.append(peak_mb() - before)
    return 1024 * median(rises) / blocks


def main() -> None:
    samples = start(8)
    rows = []
    for field, values in SIZES.items():
        times, _ = costs(samples, field, values)
        default = times[values.index(getattr(relayopt.Scenario(), field))]
        ratios = ", ".join(f"{ms / default:.3g}" for ms in times)
        rows.append((f"`{field}`", ", ".join(map(str, values)), ratios))
    table(["field", "values", "time over the default's"], rows)

    (esem, gap), (sem, other) = (costs(samples, "blocks", BLOCKS, p) for p in ("esem", "sem"))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as new:
        memory = list(new.map(memory_kb, BLOCKS, [samples] * len(BLOCKS)))
    table(
        ["blocks", "ms a block, ESEM", "ms a block, SEM", "kB a block"],
        [(n, a / n, b / n, kb) for n, a, b, kb in zip(BLOCKS, esem, sem, memory, strict=True)],
    )
    print(f"\nThe largest gap is {max(gap, other):.1e}.")


if __name__ == "__main__":
    main()
