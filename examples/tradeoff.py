"""SE against ESE, from SEM to ESEM. Needs plugins/ese-floor. Usage: tradeoff.py [SAMPLES]"""

import sys

import relayopt
from relayopt import plot

fractions = [0, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 1]
study = relayopt.Study(
    samples=int(sys.argv[1]) if sys.argv[1:] else 100,
    methods=[f"ocga+ese-floor(fraction={fraction})" for fraction in fractions],
    scenario={"bs_power_dbm": 50},
)
means = relayopt.summarize(relayopt.sweep(study, "tradeoff.nc"), ["se", "ese"])
print(means.to_string())

(ax,) = plot.subplots()
ax.plot(means["se"], means["ese"], "ko-", markersize=3, linewidth=1)
ax.set_xlabel("SE (bit/s/Hz)")
ax.set_ylabel("ESE (bit/s/Hz/W)")
plot.save(ax, "tradeoff.pdf")
