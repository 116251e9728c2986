"""No relay, the paper's relay and a pooled one, at 256-QAM. Usage: when_relays_pay.py [SAMPLES]"""

import sys

import xarray as xr

import relayopt
from relayopt import plot

SAMPLES = int(sys.argv[1]) if sys.argv[1:] else 30
CELL = {
    "users": 4,
    "blocks": 2,
    "relays": 1,
    "radius_km": 3,
    "placement": "hotspot(centre=[2500, 0], radius_m=400)",
    "max_stream_se": 7.4063,
}
VARIANTS = {
    "No relays": {"relays": 0},
    "The paper's relays": {},
    "Pooled relays": {"forwarding": "pooled", "phase_split": "best"},
}


def sweep(method: str, **fields: float) -> xr.Dataset:
    study = relayopt.Study(
        samples=SAMPLES,
        methods=[{"method": method, "label": k, "scenario": own} for k, own in VARIANTS.items()],
        scenario=CELL | fields,
        sweep={"relay_distance_ratio": [0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 1]},
    )
    return relayopt.sweep(study)


fairest = sweep("exact+max-min(tolerance=0.01, max_nodes=50000)")
cheapest = sweep("exact+min-power(tolerance=0.01)", min_rates=2)
for results, metric in ((fairest, "min_rate"), (fairest, "gap"), (cheapest, "sent_w")):
    print(
        relayopt.summarize(results, metric).pivot(
            index="relay_distance_ratio", columns="method", values=metric
        )
    )

left, right = plot.subplots(1, 2)
plot.curves(fairest, "min_rate", ax=left)
plot.curves(cheapest, "sent_w", dbm=True, ax=right)
for suffix in ("pdf", "png"):
    plot.save(left, f"when_relays_pay.{suffix}")
