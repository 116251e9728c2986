"""Methods against the capacity, with no relays. Usage: against_capacity.py [SAMPLES]"""

import sys

import relayopt
from relayopt import plot

study = relayopt.Study(
    samples=int(sys.argv[1]) if len(sys.argv) > 1 else 100,
    methods=["joint", "wmmse", "exact+sem", "ocga+sem", "rzf", "capacity"],
    scenario={"relays": 0},
    sweep={"bs_power_dbm": [0, 10, 20, 30, 40, 50]},
)
results = relayopt.sweep(study)
left, right = plot.subplots(1, 2)
plot.curves(results, ax=left)
plot.curves(results, baseline="capacity", ax=right).get_legend().remove()
for suffix in ("pdf", "png"):
    plot.save(left, f"against_capacity.{suffix}")
