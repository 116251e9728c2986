"""Each method's share of the capacity and its cost, and the same methods in plain NumPy."""

import runpy
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from timing import cpu_timed, start, table

import relayopt

PEERS = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "peers.py"))
METHODS = (
    "mrt",
    "rzf",
    "ocga+sem",
    "ocga(alpha=0.8)+sem",
    "bd",
    "wmmse",
    "exact+sem",
    "successive",
    "joint",
)
DIRECT = relayopt.Scenario(relays=0)
CELLS = {
    "no relays": DIRECT,
    "20 dBm": DIRECT.replace(bs_power_dbm=20),
    "64 by 64": DIRECT.replace(bs_antennas=64, users=64, blocks=1),
    "default": relayopt.Scenario(),
    "LOS relays": relayopt.Scenario(
        blocks=3,
        users=6,
        bs_power_dbm=30,
        relay_power_dbm=30,
        path_loss="3gpp-36.814(los={'relay_ue': True})",
    ),
}


def runs(s: relayopt.Scenario, sample: int) -> dict[str, tuple[float, float]]:
    """Milliseconds and SE."""
    channels, found = s.draw(1, sample), {}
    for method in METHODS:
        if method != "exact+sem" or s.bs_antennas < 64:
            ms, result = cpu_timed(partial(relayopt.solve, s, channels, method=method))
            found[method] = ms, result.se
    ms, limit = cpu_timed(relayopt.capacity, s, channels)
    found["capacity"] = ms, limit.bound
    if not s.relays:
        h = channels.bs_ue * np.sqrt(s.budgets_w[0] / s.noise_w)
        ms, (rate, _) = cpu_timed(PEERS["wmmse"], h)
        found["NumPy's WMMSE"] = ms, rate
        ms, (other, _) = cpu_timed(PEERS["wmmse"], h, PEERS["successive"](h))
        found["NumPy's best"] = ms, max(rate, other)
        ms, (_, bound) = cpu_timed(PEERS["capacity"], h)
        found["NumPy's capacity"] = ms, bound
    return found


def main() -> None:
    samples = start(40)
    relayopt.capacity(CELLS["64 by 64"], CELLS["64 by 64"].draw())  # loads BLAS
    found = {
        name: [runs(s, i) for i in range(samples if s.bs_antennas < 64 else samples // 20)]
        for name, s in CELLS.items()
    }
    found = {name: rows for name, rows in found.items() if rows}

    def entry(rows: list[dict[str, tuple[float, float]]], method: str) -> str:
        if method not in rows[0]:
            return ""
        share = sum(row[method][1] for row in rows) / sum(row["capacity"][1] for row in rows)
        return f"{share:.2%}, {median(row[method][0] for row in rows):.3g} ms"

    methods = found["no relays"][0]
    table(["method", *found], [(m, *(entry(rows, m) for rows in found.values())) for m in methods])
    table(
        ["cell", "`wmmse` over NumPy's speed", "`capacity` over NumPy's speed"],
        [
            (
                name,
                *(
                    median(row[theirs][0] / row[ours][0] for row in rows)
                    for ours, theirs in (
                        ("wmmse", "NumPy's WMMSE"),
                        ("capacity", "NumPy's capacity"),
                    )
                ),
            )
            for name, rows in found.items()
            if not CELLS[name].relays
        ],
    )


if __name__ == "__main__":
    main()
