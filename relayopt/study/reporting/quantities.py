"""The names and units of results and of scenario fields."""

QUANTITIES = {
    "se": ("SE", "bit/s/Hz"),
    "ese": ("ESE", "bit/s/Hz/W"),
    "weighted_se": ("Weighted SE", "bit/s/Hz"),
    "power_w": ("Dissipated power", "W"),
    "sent_w": ("Power sent", "W"),
    "throughput_mbps": ("Throughput", "Mbit/s"),
    "mbit_per_joule": ("Energy efficiency", "Mbit/J"),
    "awake_antennas": ("Awake BS antennas", "1"),
    "chosen_phase_split": ("Chosen share of time in phase 1", "1"),
    "failed_metrics": ("Metrics that failed", "1"),
    "user_rates": ("User rate", "bit/s/Hz"),
    "user_rate_p5": ("5th-percentile user rate", "bit/s/Hz"),
    "min_rate": ("Smallest user rate", "bit/s/Hz"),
    "max-min": ("Smallest user rate", "bit/s/Hz"),
    "seconds": ("Run time", "s"),
    "outage": ("Outage probability", "1"),
    "demand_met": ("Share of the demands met", "1"),
    "min_rates": ("Demand of each user", "bit/s/Hz"),
    "relay_sleep_power_w": ("Relay sleep power", "W"),
    "jain_index": ("Jain's index", "1"),
    "groups": ("Groups", "1"),
    "groups_before_pruning": ("Groups before pruning", "1"),
    "gap": ("Relative gap to the bound", "1"),
    "blocks": ("Subcarrier blocks", "1"),
    "users": ("Users", "1"),
    "relays": ("Relays", "1"),
    "bs_antennas": ("BS antennas", "1"),
    "relay_antennas": ("Relay antennas", "1"),
    "user_antennas": ("User antennas", "1"),
    "radius_km": ("Cell radius", "km"),
    "relay_distance_ratio": ("Relay distance over cell radius", "1"),
    "min_distance_m": ("Least user distance", "m"),
    "alpha": ("Semi-orthogonality threshold \N{GREEK SMALL LETTER ALPHA}", "1"),
    "bs_power_dbm": ("BS budget", "dBm"),
    "relay_power_dbm": ("Relay budget", "dBm"),
    "block_bandwidth_hz": ("Block bandwidth", "Hz"),
    "noise_dbm_per_hz": ("Noise density", "dBm/Hz"),
    "snr_db": ("SNR", "dB"),
    "max_stream_se": ("Cap on a stream's rate", "bit/s/Hz"),
    "phase_split": ("Share of time in phase 1", "1"),
    "bs_antenna_sleep_power_w": ("Muted antenna's power", "W"),
    "snr_gap_db": ("SNR gap", "dB"),
    "bs_fixed_power_w": ("BS fixed power", "W"),
    "relay_fixed_power_w": ("Relay fixed power", "W"),
    "bs_amplifier_factor": ("BS amplifier factor", "1"),
    "relay_amplifier_factor": ("Relay amplifier factor", "1"),
    "neighbour_cells": ("Neighbouring cells", "1"),
    "neighbour_power_dbm": ("Power of a neighbour", "dBm"),
    "csi_error": ("Channel estimation error", "1"),
}


def attributes(name: str) -> dict[str, str]:
    long_name, units = QUANTITIES.get(name, (name.replace("_", " ").capitalize(), "1"))
    return {"long_name": long_name, "units": units}


def axis_label(name: str, suffix: str = "") -> str:
    long_name, units = attributes(name).values()
    return long_name + suffix + ("" if units == "1" else f" ({units})")
