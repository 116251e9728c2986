"""At what guaranteed rate do relays begin to pay? Usage: relay_placement.py [SAMPLES]"""

import sys

import relayopt
from relayopt import plot

study = relayopt.Study(
    samples=int(sys.argv[1]) if sys.argv[1:] else 300,
    methods=["priced+esem(tolerance=0.01)"],
    scenario=relayopt.Scenario(
        blocks=2,
        users=6,
        user_antennas=1,
        bs_power_dbm=30,
        relay_power_dbm=30,
        relay_sleep_power_w=4,
        path_loss="3gpp-36.814(los={'relay_ue': True})",
    ),
    sweep={"min_rates": [0, 1, 2, 3, 4, 5, 6, 8, 10, 12], "relays": [0, 1, 2]},
)
results = relayopt.sweep(study, "relay_placement.nc")
print(relayopt.summarize(results, ["outage", "ese"], infeasible="zero").to_string())

left, right = plot.subplots(1, 2)
plot.curves(results, "outage", ax=left)
plot.curves(results, "ese", infeasible="zero", ax=right)
for suffix in ("pdf", "png"):
    plot.save(left, f"relay_placement.{suffix}")
