"""The paper's 16 claims under other readings of it, one change at a time."""

from typing import Any

import paper_claims
from timing import start, table

import relayopt
from relayopt.study.experiments import EXPERIMENTS

BS_FACTOR = {"bs_amplifier_factor": 3.24}
FACTORS = BS_FACTOR | {"relay_amplifier_factor": 4.04}
# Scenario fields, and the ending of the policies' names.
READINGS: dict[str, tuple[dict[str, Any], str]] = {
    "as documented": ({}, ""),
    "no antenna count in the BS's factor": (BS_FACTOR, ""),
    "none in either factor": (FACTORS, ""),
    "none in the relays' factor": ({"relay_amplifier_factor": 4.04}, ""),
    "none in any constant": (
        FACTORS | {"bs_fixed_power_w": 32.306, "relay_fixed_power_w": 21.874},
        "",
    ),
    "the BS's constants held at 4 antennas": (
        {"bs_fixed_power_w": 4 * 32.306, "bs_amplifier_factor": 4 * 3.24},
        "",
    ),
    "modulus": ({"orthogonality": "modulus"}, ""),
    "printed rules": ({}, "-paper"),
    "users from 200 m": ({"min_distance_m": 200}, ""),
    "14 dB of BS antenna gain": (
        {"path_loss": "3gpp-36.814(antenna_gain_db={'bs_ue': 14, 'bs_relay': 14})"},
        "",
    ),
    "shadowing": ({"path_loss": "3gpp-36.814(shadowing_db='usual')"}, ""),
}
# The points that the claims need.
AXES: dict[str, dict[str, list[float]]] = {
    "grouping": {"alpha": [0.1, 0.5]},
    "budgets": {key: [20, 30, 40, 60] for key in ("bs_power_dbm", "relay_power_dbm")},
    "relays": {"relays": [0, 2, 4], "radius_km": [0.75, 2.25]},
    "blocks": {"blocks": [6, 12], "bs_antennas": [2, 4, 8]},
}


def measure(samples: int, fields: dict[str, Any], rules: str) -> paper_claims.Claims:
    runs, jobs = {}, 1 if samples < 50 else None
    for name, axes in AXES.items():
        study = relayopt.load_study(EXPERIMENTS[name])
        methods = [
            m.to_dict() | {"power": m.power + rules * (m.power != "epa")} for m in study.methods
        ]
        changes = {"methods": methods, "scenario": {**study.scenario, **fields}, "sweep": axes}
        runs[name] = relayopt.sweep(study.replace(samples=samples, **changes), jobs=jobs)
    return paper_claims.all_claims(runs)


def main() -> None:
    samples = start(300)
    found = [measure(samples, *reading) for reading in READINGS.values()]
    rows = [[name, *(row[name].partition(";")[0] for row in found)] for name in found[0]]
    table(["quantity", *READINGS], rows)


if __name__ == "__main__":
    main()
