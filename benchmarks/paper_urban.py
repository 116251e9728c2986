"""The paper's conclusions in the urban cell, with its neighbours and sleeping relays."""

from pathlib import Path
from typing import Any

from paper_claims import change
from timing import start, table

import relayopt

URBAN = relayopt.load_scenario(Path(__file__).parents[1] / "examples" / "urban.toml")
PAPERS = ["ocga+sem", "ocga+esem", "rg+epa"]
AXES: dict[str, Any] = {
    "bs_power_dbm": [27, 37, 47, 57],
    "relay_power_dbm": [21, 31],
    "relays": [0, 2, 4],
    "radius_km": [0.289, 0.867],
    "bs_antennas": [2, 8],
    "blocks": [6, 24],
}


def main() -> None:
    samples = start(200)

    def run(methods: list[str], s: relayopt.Scenario = URBAN, **sweep: Any) -> Any:
        study = relayopt.Study(samples=samples, seed=1, methods=methods, scenario=s, sweep=sweep)
        return relayopt.sweep(study, jobs=1 if samples < 50 else None)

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
    for key, values in AXES.items():
        results = run(PAPERS[:2], **{key: values})
        for method in (0, 1):
            for i in range(1, len(values)):
                new, old = (results.isel({"method": method, key: j}) for j in (i, i - 1))
                name = f"{PAPERS[method]}, {key} {values[i - 1]} to {values[i]}"
                rows.append((name, both(new, old)))
    table(["comparison", "change"], rows)


if __name__ == "__main__":
    main()
