"""The commands, and the figures that they draw."""

import json
import os
import pty
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from support import COMMAND, VECTORS, write

import relayopt
from relayopt import Scenario, Study, plot

STUDY = """
    samples = 4
    methods = ["ocga+sem", {label = "_$x^$", grouping = "rg", power = "epa"}]
    scenario = {blocks = 2, users = 3}
    sweep = {bs_power_dbm = [30, 10, 20], orthogonality = ["real", "modulus"]}
"""


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def results():
    return relayopt.sweep(write("study.toml", STUDY), "r.nc", jobs=1)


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
    assert json.loads(printed)["ese"] == pytest.approx(case["esem_ese"])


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


@pytest.mark.parametrize(
    "words",
    [
        "plot r.nc --out f.pdf",
        "plot r.nc --out f.pdf --kind heatmap --metric ese --per-block",
        "plot r.nc --out f.pdf --kind cdf --at orthogonality=real",
        "plot r.nc --out f.pdf --x orthogonality --metric user_rate_p5",
        "plot r.nc --out f.pdf --baseline ocga+sem",
        "plot r.nc --out f.pdf --at orthogonality=real --at bs_power_dbm=1W",
        "run --plot-cell f.pdf",
        "run --power esem-paper --plot-convergence f.pdf",
    ],
)
def test_figures_are_vector_with_truetype_fonts_and_a_column_wide(cli, results, words):
    cli(*words.split())
    pdf = Path("f.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/MediaBox [ 0 0 252 " in pdf
    assert b"/Type3" not in pdf and b"/Subtype /Image" not in pdf


def test_curves_show_the_means_and_their_intervals(results):
    _, given = pyplot.subplots()
    ax = plot.curves(results, "ese", at={"orthogonality": "real"}, ax=given)
    table = relayopt.summarize(results).query("method == 'ocga+sem' and orthogonality == 'real'")
    table = table.sort_values("bs_power_dbm")
    assert ax is given and (ax.get_xlabel(), ax.get_ylabel()) == (
        "BS budget (dBm)",
        "ESE (bit/s/Hz/W)",
    )
    assert ax.lines[0].get_xydata() == pytest.approx(table[["bs_power_dbm", "ese"]].values)
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*table.ese_low, *table.ese_high}
    assert len({line.get_marker() for line in ax.lines}) == len(ax.get_legend().texts) == 2


def test_a_method_looks_the_same_against_a_baseline(results):
    at = {"orthogonality": "real"}
    (line,) = plot.curves(results, at=at, baseline="ocga+sem").lines
    plain = plot.curves(results, at=at).lines[1]
    assert (line.get_label(), line.get_color()) == (plain.get_label(), plain.get_color())


def test_the_heat_map_and_the_cdf_show_the_data(results):
    shown = plot.heatmap(results, x="orthogonality", per_block=True).collections[0].get_array()
    means = results.se[0].mean("sample").sortby("bs_power_dbm").values / 2
    assert np.asarray(shown).ravel() == pytest.approx(means.ravel())
    single = relayopt.sweep(Study(samples=5, methods="ocga+sem+pf", slots=4), jobs=1)
    rates, shares = plot.rate_cdf(single).lines[0].get_data()
    for rate in single.user_rates.values.ravel():
        share = (single.user_rates <= rate).mean().item()
        assert shares[rates <= rate].max() == pytest.approx(share, abs=0.0021)


def test_reproduce_runs_the_four_experiments(cli):
    cli("reproduce", "--out", "paper", "--samples", 2, "--jobs", 1)
    names, kinds = ("grouping", "budgets", "relays", "blocks"), ("nc", "csv", "pdf", "png")
    assert set(os.listdir("paper")) == {f"{name}.{kind}" for name in names for kind in kinds}
    assert relayopt.load_results("paper/budgets.nc").se.shape == (3, 7, 7, 2)


def test_names_given_to_a_legend_go_to_the_curves(results):
    ax = plot.curves(results, at={"orthogonality": "real"}, methods="ocga+sem")
    plot.curves(results, at={"orthogonality": "modulus"}, methods="ocga+sem", ax=ax)
    for axes in (ax, plot.surface(results)):
        handles = axes.legend(["A", "B"]).legend_handles
        assert [handle.get_marker() for handle in handles] == ["o", "s"]


def test_an_opaque_band_leaves_its_curve_visible(results):
    ax = plot.curves(results, at={"orthogonality": "real"})
    for band, line in zip(ax.collections, ax.lines, strict=True):
        assert band.get_facecolor()[0, :3].min() >= 0.7 and band.zorder < line.zorder


def test_dollars_stay_text(results):
    results = results.assign_coords(orthogonality=["$a^$", "b"])
    scenario = Scenario()

    def policy(problem):
        return problem.maximize()

    policy.__name__ = "$x^$"
    solved = relayopt.solve(scenario, scenario.draw(), power=policy)
    for ax in (plot.curves(results), plot.heatmap(results), plot.convergence(solved)):
        plot.save(ax, "f.svg")
    assert plot.curves(results).lines[0].get_label() == r"ocga+sem, orthogonality = \$a^\$"
