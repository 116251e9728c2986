"""The least power drawn against the demand, at 256-QAM. Usage: least_power.py [SAMPLES]"""

import sys

import relayopt
from relayopt import plot

CELL = {
    "users": 4,
    "blocks": 2,
    "bs_antennas": 8,
    "radius_km": 2.5,
    "placement": "edge",
    "relay_distance_ratio": 0.8,
    "path_loss": "3gpp-36.814(los={'relay_ue': True})",
    "bs_power_dbm": 46,
    "relay_power_dbm": 27,
    "max_stream_se": 7.4063,
    "power_model": "earth(relay='pico')",
    "relay_sleep_power_w": "model",
}
VARIANTS = {
    "No relays": {"relays": 0},
    "No relays, muting": {"relays": 0, "bs_antenna_sleep_power_w": "model"},
    "Two relays": {},
    "Two relays, muting": {"bs_antenna_sleep_power_w": "model"},
}
METHOD = "exact+min-power(dissipated=True, tolerance=0.01)"

study = relayopt.Study(
    samples=int(sys.argv[1]) if sys.argv[1:] else 20,
    methods=[{"method": METHOD, "label": name, "scenario": own} for name, own in VARIANTS.items()],
    scenario=CELL,
    sweep={"min_rates": [1, 2, 4, 6, 8]},
)
results = relayopt.sweep(study)
means = relayopt.summarize(results, ["power_w", "awake_antennas", "outage"])
print(means[["method", "min_rates", "power_w", "awake_antennas", "outage"]].to_string())

ax = plot.curves(results, "power_w")
for suffix in ("pdf", "png"):
    plot.save(ax, f"least_power.{suffix}")
