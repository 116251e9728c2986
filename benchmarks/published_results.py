"""Three results that others have published, beside relayopt's."""

from collections.abc import Iterator

import numpy as np
from timing import start, table

import relayopt

Row = tuple[str, str, str]


def two_users() -> Iterator[Row]:
    """Two users with one antenna each, whose directions differ by an angle."""
    published = {
        1: (12.5851, 9.8683),
        2: (14.2639, 13.2256),
        3: (15.0057, 14.7090),
        4: (15.2765, 15.2504),
    }
    for ninths, (capacity, linear) in published.items():
        rows = np.exp(1j * np.outer([0, ninths * np.pi / 9], np.arange(4)))
        channels = relayopt.Channels(rows[None, :, None, :])
        scenario = relayopt.Scenario(**channels.sizes, snr_db=20)
        bound = relayopt.capacity(scenario, channels).bound
        found = relayopt.solve(scenario, channels, method="joint").se
        yield f"capacity, angle {ninths} pi / 9", f"{capacity:.4f}", f"{bound:.4f}"
        yield f"best linear, angle {ninths} pi / 9", f"{linear:.4f}", f"{found:.4f}"


def block_diagonalisation(samples: int) -> Iterator[Row]:
    for users, published in {8: 19.4, 10: 19.8, 20: 21.0, 40: 22.0}.items():
        scenario = relayopt.Scenario(snr_db=10, blocks=1, relays=0, users=users, bs_antennas=8)
        se = relayopt.solve_batch(scenario, scenario.draw_batch(samples, seed=1), method="bd").se
        half = 1.96 * se.std(ddof=1) / samples**0.5
        yield f"`bd`, {users} users", f"{published:.1f}", f"{se.mean():.2f} ± {half:.2f}"


def one_relay() -> Iterator[Row]:
    """Single antennas, with a direct link far weaker than the two hops."""
    direct, to_relay, from_relay = (
        np.full((1,) * 4, 10 ** (db / 20)) for db in (-97.98, -69.41, -57.85)
    )
    cases = {
        "with the relay": (relayopt.Channels(direct, to_relay, from_relay[None]), 231.77),
        "without": (relayopt.Channels(direct), 146.49),
    }
    for name, (channels, published) in cases.items():
        scenario = relayopt.Scenario(
            **channels.sizes,
            block_bandwidth_hz=10e6,
            noise_dbm_per_hz=-164,
            bs_amplifier_factor=2,
            relay_amplifier_factor=2,
            bs_fixed_power_w=0.2,
            relay_fixed_power_w=0.05,
        )
        found = relayopt.solve(scenario, channels, "exact", "esem").mbit_per_joule
        yield f"Mbit/J, {name}", f"{published:.2f}", f"{found:.2f}"


def main() -> None:
    samples = start(2000)
    table(
        ["result", "published", "relayopt"],
        [*two_users(), *block_diagonalisation(samples), *one_relay()],
    )


if __name__ == "__main__":
    main()
