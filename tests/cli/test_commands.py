"""The commands."""

import json
import os
import pty
import subprocess
from pathlib import Path

import pytest
from helpers import COMMAND, STUDY, VECTORS, write

import relayopt
from relayopt import Scenario


def test_run_prints_the_result_of_solve(cli):
    path = write("s.toml", "users = 4\nrelays = 1\n")
    words = ("run", path, "--set", "Relays=3", "--set", "bs_power_dbm=1 W", "--seed", 2)
    scenario = Scenario(users=4, relays=3, bs_power_dbm=30)
    result = relayopt.solve(scenario, scenario.draw(2))
    printed = json.loads(cli(*words, "--json", "--export", "s.json"))
    assert [printed[key] for key in ("se", "ese", "gap")] == [result.se, result.ese, result.gap]
    assert len(json.loads(Path("s.json").read_text())["streams"]) == len(result.streams)
    text = cli(*words)
    assert all(part in text for part in (f"{result.se:.6g}", "optimal", "relay 2", "direct"))


def test_run_takes_its_sizes_from_the_channel_file(cli):
    case = json.loads((VECTORS / "expected.json").read_text())["two_relays"]
    fields = case["scenario"] | {"users": 99}
    words = [word for pair in fields.items() for word in ("--set", "{}={}".format(*pair))]
    printed = cli(
        "run", "--channels", VECTORS / "two_relays.npz", *words, "--grouping", "esga", "--json"
    )
    record, _, warnings = printed.partition("\n")
    assert json.loads(record)["ese"] == pytest.approx(case["esem_ese"])
    assert "users = 99 has no effect" in warnings


def test_run_can_leave_out_the_relays_of_a_channel_file(cli):
    path = VECTORS / "two_relays.npz"
    direct = relayopt.Channels(relayopt.load_channels(path).bs_ue)
    printed = cli("run", "--channels", path, "--set", "relays=0", "--json")
    assert json.loads(printed)["ese"] == relayopt.solve(Scenario(**direct.sizes), direct).ese


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run --set alpha", "KEY=VALUE"),
        ("run --set radius=1", "did you mean 'radius_km'"),
        ("run --seed -1", "seed"),
        ("run gone.toml", "gone.toml: No such file"),
        ("run --channels gone.npz", "gone.npz: No such file"),
        ("run --channels study.toml", "not a .npz"),
        ("run --channels .", "directory"),
        ("run --export s.txt", ".npz, .mat, .json"),
        ("run --power epa --plot-convergence c.pdf", "no iterations"),
        ("sweep study.toml --out study.toml", "of its own"),
        ("sweep study.toml --out . --jobs 1", "not a regular file"),
        ("sweep study.toml --out study.toml/r.nc", "cannot use"),
        ("sweep study.toml --out n.nc --jobs 0", "jobs"),
        ("sweep study.toml --out n.nc --set bs_power_dbm=3", "sweeps it"),
        ("summary study.toml", "not a NetCDF"),
        ("summary r.nc --baseline ocga+sen", "did you mean"),
        ("summary r.nc --csv r.nc", "of its own"),
        ("plot r.nc --out f.doc", ".pdf"),
        ("plot r.nc --out f.pdf --metric eze", "did you mean 'ese'"),
        ("plot r.nc --out f.pdf --at bs_power_dbm=15", "they have"),
        ("plot r.nc --out f.pdf --at bs_power_dbm=10 --kind heatmap", "two swept keys"),
        ("reproduce budget --out d", "did you mean 'budgets'"),
        ("plugins new ocga", "already"),
    ],
)
def test_bad_input_exits_with_2(cli, results, words, message):
    assert message in cli(*words.split(), status=2)


def test_sweep_prints_intervals_and_is_otherwise_quiet(cli, results):
    printed = cli("sweep", "study.toml", "--out", "new/r.nc", "--jobs", 1, "--csv", "t.csv")
    assert printed == cli("summary", "r.nc", "--paired-csv", "p.csv", "--samples-csv", "s.csv")
    assert f"{results.se[0, 0, 0].mean().item():.4g} \N{PLUS-MINUS SIGN}" in printed
    assert [len(Path(f"{n}.csv").read_bytes().splitlines()) for n in "tps"] == [13, 7, 49]


@pytest.mark.processes
def test_a_terminal_gets_a_progress_bar():
    screen, terminal = pty.openpty()
    words = ["sweep", write("study.toml", STUDY), "--out", "r.nc", "--jobs", "1"]
    subprocess.run([*COMMAND, *words], stderr=terminal, stdout=subprocess.DEVNULL, check=True)
    shown = os.read(screen, 10**5)
    assert b"4/4" in shown and b"left" in shown


def test_reproduce_runs_the_four_experiments(cli):
    cli("reproduce", "--out", "paper", "--samples", 2, "--jobs", 1)
    names, kinds = ("grouping", "budgets", "relays", "blocks"), ("nc", "csv", "pdf", "png")
    assert set(os.listdir("paper")) == {f"{name}.{kind}" for name in names for kind in kinds}
    assert relayopt.load_results("paper/budgets.nc").se.shape == (3, 7, 7, 2)


def test_run_gives_metrics_and_fails_as_they_do(cli):
    write(
        "m.py",
        """
        import relayopt

        @relayopt.hookimpl
        def relayopt_metrics():
            return {"part": lambda result, of=2: result.se / of}
        """,
    )
    words = ("run", "--plugin", "m.py", "--set", "users=2", "--metric", "demand_met", "--metric")
    printed = json.loads(cli(*words, "part(of=4)", "--json"))
    assert printed["metrics"] == {"demand_met": None, "part(of=4)": printed["se"] / 4}
    assert f"part: {printed['se'] / 2:.6g}" in cli(*words, "part")
    assert "ZeroDivisionError" in cli(*words, "part(of=0)", status=2)
    assert "did you mean 'part'" in cli(*words, "parts", status=2)


def test_run_reports_energy_and_why_the_search_ended(cli):
    words = ("run", "--set", "users=3", "--set", "relays=0", "--method")
    record, text = json.loads(cli(*words, "wmmse", "--json")), cli(*words, "wmmse")
    assert f"{record['se'] * 0.18:.5g} Mbit/s" in text and "10 W sent" in text
    assert f"{record['ese'] * 0.18:.4g} Mbit/J" in text
    assert "Stop" not in cli(*words, "mrt") and "Stop    converged" in cli(*words, "exact+sem")


def test_an_uneven_interval_is_printed_by_its_ends(cli):
    scenario = {"users": 2, "relays": 0, "blocks": 1, "min_rates": 0.01}
    keys = {"methods": ["exact+sem"], "scenario": scenario, "metrics": ["proved_infeasible"]}
    relayopt.sweep(relayopt.Study(samples=10, **keys), "r.nc", jobs=1)
    high = 1 - 0.025 ** (1 / 10)
    assert f"0 [0, {high:.3g}]" in cli("summary", "r.nc", "--metric", "proved_infeasible")


def test_verbose_shows_the_search_once_and_leaves_logging_as_it_was(cli):
    words = ("run", "--set", "users=3", "--method", "exact+sem")
    quiet, loud = cli(*words), cli(*words, "--verbose")
    assert loud.startswith(quiet) and "bound" in loud.removeprefix(quiet)
    assert cli(*words) == quiet and cli(*words, "-v") == loud


def test_run_reports_a_lower_bound_muting_and_a_limit_that_was_met(cli):
    fields = {"users": 2, "blocks": 1, "relays": 0, "min_rates": 1, "bs_antenna_sleep_power_w": 1}
    words = [word for name, value in fields.items() for word in ("--set", f"{name}={value}")]
    text = cli("run", *words, "--method", "exact+min-power(dissipated=True)")
    assert "dissipates less than" in text and "1 of 4 BS antennas" in text
    assert f"{32.306 + 3:.5g} W of it fixed" in text
    assert "limit max_steps" in cli("run", "--method", "wmmse(max_steps=2)")


def test_run_shows_what_pooled_relays_receive_and_deliver(cli):
    fields = {"placement": "edge", "relay_distance_ratio": 0.8, "forwarding": "pooled", "blocks": 2}
    words = [word for name, value in fields.items() for word in ("--set", f"{name}={value}")]
    text = cli("run", *words, "--set", "phase_split=0.3", "--power", "sem", "--seed", 1)
    scenario = Scenario(**fields, phase_split=0.3)
    result = relayopt.solve(scenario, scenario.draw(1), power="sem")
    assert "0.3 of the time in phase 1" in text and result.relay_delivered.any()
    rows = [line.split()[:3] for line in text.splitlines()]
    for relay, flows in enumerate(zip(result.relay_received, result.relay_delivered, strict=True)):
        assert [str(relay), *(f"{rate:.4g}" for rate in flows)] in rows
