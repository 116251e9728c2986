"""The paper's conclusions in the urban cell, with its neighbours and sleeping relays."""

from pathlib import Path
from typing import Any

from paper_claims import change
from timing import start, table

import relayopt

URBAN = relayopt.load_scenario(Path(__file__).parents[1] / "examples" / "urban.toml")
PAPERS = ["ocga+sem", "ocga+esem", "rg+epa"]
# For each size, the cells to compare in turn. The fixed power is the example's for each antenna.
STEPS: dict[str, list[dict[str, Any]]] = {
    "bs_power_dbm": [{"bs_power_dbm": URBAN.bs_power_dbm + db} for db in (-10, 0, 10, 20)],
    "relay_power_dbm": [{"relay_power_dbm": URBAN.relay_power_dbm + db} for db in (0, 10)],
    "relays": [{"relays": count} for count in (0, 2, 4)],
    "radius_km": [{"radius_km": times * URBAN.radius_km} for times in (1, 3)],
    "bs_antennas": [{"bs_antennas": n, "bs_fixed_power_w": 15.6 * n} for n in (2, 8)],
}


def main() -> None:
    samples = start(200)

    def run(methods: list[str], s: relayopt.Scenario = URBAN) -> Any:
        study = relayopt.Study(samples=samples, seed=1, methods=methods, scenario=s)
        return relayopt.sweep(study, progress=False)

    def both(new: Any, old: Any) -> str:
        return f"SE {change(new.se, old.se)}, ESE {change(new.ese, old.ese)}"

    rows = []
    small = run(["esga+sem", "ocga+sem"], URBAN.replace(users=2, alpha=0.5))
    rows.append(("OCGA against ESGA, 2 users, alpha 0.5", change(*small.se[::-1])))
    others = ["exact+sem", "joint", "joint(objective=ese)", "capacity"]
    own = run([*PAPERS, *others])
    for row, base in [(0, 1), (2, 0), (0, 4), (3, 4), (1, 5), (0, 6), (4, 6)]:
        new, old = own.isel(method=row), own.isel(method=base)
        found = both(new, old) if base != 6 else f"SE {change(new.se, old.se)}"
        rows.append((f"{new.method.item()} against {old.method.item()}", found))
    for key, steps in STEPS.items():
        runs = [run(PAPERS[:2], URBAN.replace(**fields)) for fields in steps]
        for method in (0, 1):
            for i in range(1, len(steps)):
                new, old = (runs[j].isel(method=method) for j in (i, i - 1))
                name = f"{PAPERS[method]}, {key} {steps[i - 1][key]:g} to {steps[i][key]:g}"
                rows.append((name, both(new, old)))
    table(["comparison", "change"], rows)


if __name__ == "__main__":
    main()
