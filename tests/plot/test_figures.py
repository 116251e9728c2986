"""Figures show the data, and suit a paper."""

import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import relayopt
from relayopt import RelayoptError, Scenario, Study, plot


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


def test_a_method_keeps_its_style_and_takes_a_given_one(cli):
    def looks(ax):
        return {x.get_label(): (x.get_color(), x.get_marker(), x.get_linestyle()) for x in ax.lines}

    keys = {"samples": 2, "scenario": {"blocks": 1, "users": 2}, "sweep": {"relays": [0, 1]}}
    both = relayopt.sweep(Study(methods=["mrt", "ocga(alpha=0.5)+sem"], **keys), "b.nc", jobs=1)
    one = relayopt.sweep(Study(methods=["ocga(alpha=0.5)+sem"], **keys), jobs=1)
    assert looks(relayopt.plot.curves(one)).items() < looks(relayopt.plot.curves(both)).items()
    ax = relayopt.plot.curves(
        both,
        methods=["ocga(alpha=0.5)+sem", "mrt"],
        labels={"mrt": "MRT"},
        styles={"mrt": {"c": "r"}},
    )
    assert list(looks(ax)) == ["ocga(alpha=0.5)+sem", "MRT"] and looks(ax)["MRT"][0] == "r"
    words = ["plot", "b.nc", "--out", "f.svg", "--label", "ocga(alpha=0.5)+sem=Ours"]
    cli(*words, "--style", "mrt=color='#123456',linestyle=':'")
    assert "#123456" in Path("f.svg").read_text() and "Ours" in Path("f.svg").read_text()
    assert "does not suit a line" in cli(*words, "--style", "mrt=colour=red", status=2)


def test_the_latex_table_has_sensible_digits_and_keeps_text_as_text(results, cli):
    cli("summary", "r.nc", "--latex", "t.tex", "--metric", "se", "--metric", "gap")
    text, row = Path("t.tex").read_text(), relayopt.summarize(results).iloc[0]
    assert r"\_\$x\textasciicircum{}\$ & 30 & real" in text
    value, half = re.search(r"ocga\+sem & 30 & real & \$(\S+) \\pm (\S+)\$", text).groups()
    assert float(half) == float(f"{row.se_high - row.se:.2g}")
    assert abs(float(value) - row.se) < float(half) / 19


def test_notebooks_show_tables_with_text_kept_as_text():
    s = relayopt.Scenario(users=3)
    assert "<td" in s._repr_html_() and "optimal" in relayopt.solve(s, s.draw())._repr_html_()
    assert "&lt;b&gt;" in Study(methods=[{"label": "<b>"}])._repr_html_()


SMALL = {"blocks": 1, "users": 3, "relays": 0, "user_antennas": 1}


def markers(*axes):
    return [line.get_marker() for ax in axes for line in ax.get_legend_handles_labels()[0]]


def test_no_two_lines_share_a_marker():
    methods = ["capacity", "wmmse", "rzf", "rzf(regularisation=0)", "bd", "mrt", "ocga+sem"]
    sweep = {"bs_power_dbm": [0, 10], "users": [1, 2, 3, 4]}
    scenario = {"blocks": 1, "relays": 0}
    study = Study(samples=2, methods=methods, scenario=scenario, sweep=sweep, metrics=["seconds"])
    results = relayopt.sweep(study, jobs=1)
    styles = {"bd": {"marker": "o"}}
    for draw in (plot.curves, plot.rate_cdf, plot.tradeoff, plot.surface):
        found = markers(draw(results, styles=styles))
        assert len(set(found)) == len(found) >= len(methods)
    left, middle, right = plot.subplots(1, 3)
    left.plot([0], [0], "D", label="mine")
    for ax, shown in ((left, methods[:4]), (middle, methods[:4]), (right, methods[4:])):
        plot.curves(results.sel({"method": shown}), at={"users": 2}, ax=ax)
    assert markers(left)[1:] == markers(middle)
    assert len(set(markers(left, right))) == 1 + len(methods)


@pytest.mark.parametrize(
    "wrong",
    [
        {"results": None},
        {"results": "r.nc"},
        {"metric": ["se"]},
        {"metric": None},
        {"metric": "user_rates"},
        {"x": ["bs_power_dbm"]},
        {"x": "users"},
        {"methods": 3},
        {"methods": [0]},
        {"method": ["ocga+sem"]},
        {"labels": ["A", "B"]},
        {"styles": {"ocga+sem": "r--"}},
        {"styles": {"ocga+sem": {"color": "rod"}}},
        {"at": 30},
        {"at": {"bs_power_dbm": [10, 20]}},
        {"baseline": 0},
        {"per_block": "no"},
        {"dbm": True},
        {"infeasible": []},
        {"ax": [None]},
        {"colour": "red"},
    ],
    ids=str,
)
def test_a_wrong_argument_is_refused_before_a_figure_is_made(small_study, wrong):
    for draw in (plot.curves, plot.surface, plot.heatmap, plot.rate_cdf, plot.tradeoff):
        with pytest.raises(RelayoptError):
            draw(**{"results": small_study} | wrong)
    assert not pyplot.get_fignums()


@pytest.fixture(scope="module")
def small_study():
    study = Study(
        samples=3,
        methods=["ocga+sem", "mrt"],
        scenario={"blocks": 1, "relays": 0},
        sweep={"bs_antennas": [2, 3], "bs_power_dbm": [0, 10, 20, 30, 40]},
        metrics=["seconds"],
    )
    return relayopt.sweep(study, jobs=1)


def test_other_wrong_calls_are_refused(small_study):
    scenario, other = Scenario(**SMALL), Scenario(blocks=1, users=5)
    channels = scenario.draw()
    result = relayopt.solve(scenario, channels)
    for call in (
        lambda: plot.curves(),
        lambda: plot.curves(result),
        lambda: plot.curves(relayopt.summarize(small_study)),
        lambda: plot.curves(small_study[["se"]]),
        lambda: plot.curves(small_study.isel(sample=[])),
        lambda: plot.curves(small_study, ax=plot.subplots(three_d=True)[0]),
        lambda: plot.rate_cdf(small_study.drop_vars("user_rates")),
        lambda: plot.cell(channels, scenario, result),
        lambda: plot.cell(scenario, channels, small_study),
        lambda: plot.cell(other, other.draw(), result),
        lambda: plot.convergence(small_study),
        lambda: plot.convergence([]),
        lambda: plot.convergence({}),
        lambda: plot.convergence(result.history),
        lambda: plot.convergence([result, relayopt.solve(scenario, channels, method="wmmse")]),
        lambda: plot.subplots(0),
        lambda: plot.subplots(1.5),
        lambda: plot.save("f.pdf", plot.subplots()[0]),
        lambda: plot.save(plot.subplots()[0], None),
    ):
        with pytest.raises(RelayoptError):
            call()


def test_one_metric_against_another_with_power_in_dbm(small_study):
    at = {"bs_antennas": 2}
    means = small_study.sel(at | {"method": "mrt"}).mean("sample")
    ax = plot.tradeoff(small_study, "se", x="power_w", dbm=True, methods="mrt", at=at)
    assert (ax.get_xlabel(), ax.get_xscale()) == ("Dissipated power (dBm)", "linear")
    assert ax.lines[0].get_xdata() == pytest.approx(10 * np.log10(1000 * means.power_w.values))
    assert ax.lines[0].get_ydata() == pytest.approx(means.se.values)


def test_an_interval_that_reaches_no_power_runs_off_a_dbm_axis(small_study):
    skewed = small_study.assign(power_w=small_study.se * 0 + [1e-3, 1e-3, 2.998])
    ax = plot.curves(skewed, "power_w", methods="mrt", dbm=True)
    assert ax.lines[0].get_ydata() == pytest.approx(30)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() < ax.get_ylim()[0] < 30


@pytest.mark.parametrize(
    ("sweep", "flags", "x_label"),
    [
        ({"relays": [0, 1], "bs_power_dbm": range(5)}, "", "BS budget (dBm)"),
        ({"orthogonality": ["real", "modulus"], "relays": [0, 1]}, "", "Relays"),
        ({"bs_power_dbm": [0, 1]}, "--metric ese --x se", "SE (bit/s/Hz)"),
        ({"relay_power_dbm": range(5), "bs_power_dbm": range(5)}, "", None),
    ],
)
def test_the_command_picks_a_figure_that_suits_the_sweep(cli, sweep, flags, x_label):
    relayopt.sweep(
        Study(samples=2, scenario={"blocks": 1, "users": 2}, sweep=sweep), "r.nc", jobs=1
    )
    cli("plot", "r.nc", "--out", "f.svg", *flags.split())
    ax = pyplot.gca()
    assert (ax.name, ax.get_xlabel()) == ("rectilinear", x_label) if x_label else ax.name == "3d"


@pytest.mark.parametrize("three_d", [False, True])
def test_what_a_user_adds_has_the_figures_font(three_d):
    (ax,) = plot.subplots(three_d=three_d)
    ax.plot([0, 1], [0, 1], label="mine")
    texts = [*ax.legend().texts, *ax.figure.legend().texts, ax.set_title("A"), ax.set_xlabel("x")]
    assert {text.get_fontname() for text in texts} == {"STIXGeneral"}
    assert max(text.get_fontsize() for text in texts) == 8


def test_mean_convergence_holds_each_sample_at_its_last_value():
    scenario = Scenario(**SMALL)
    runs = {
        method: [relayopt.solve(scenario, scenario.draw(1, i), method=method) for i in range(5)]
        for method in ("wmmse", "rzf")
    }
    ax = plot.convergence(runs["wmmse"] + runs["rzf"])
    assert ax.get_legend_handles_labels()[1] == ["wmmse, mean of 5", "rzf, mean of 5"]
    curve, level = (line.get_ydata() for line in ax.lines)
    assert len(curve) == max(run.iterations for run in runs["wmmse"]) and len(ax.collections) == 2
    assert curve[0] == pytest.approx(np.mean([run.history[0, 0] for run in runs["wmmse"]]))
    assert curve[-1] == pytest.approx(np.mean([run.se for run in runs["wmmse"]]), rel=1e-5)
    assert level == pytest.approx(np.mean([run.se for run in runs["rzf"]]))


@pytest.mark.parametrize("method", ["wmmse", "joint", "ocga+sem"])
def test_progress_on_an_estimate_says_so(method):
    def words(**fields):
        scenario = Scenario(**SMALL, **fields)
        ax = plot.convergence(relayopt.solve(scenario, scenario.draw(), method=method))
        return ax.get_ylabel(), ax.lines[0].get_label()

    assert all("estimate" in text for text in words(csi_error=0.1))
    assert words() == ("SE (bit/s/Hz)", method)
    assert words(user_weights=[2, 3, 4])[0] == "Weighted SE (bit/s/Hz)"


def test_convergence_over_batches_leaves_out_what_failed_and_says_so():
    scenario = Scenario(**SMALL)
    batch = scenario.draw_batch(6, seed=1)

    def fragile(cell):
        if np.array_equal(cell.channels.bs_ue, batch.bs_ue[2]):
            raise ValueError("no")
        return cell.wmmse(cell.matched())

    whole = relayopt.solve_batch(scenario, batch, method="wmmse")
    with pytest.warns(relayopt.RelayoptWarning):
        part = relayopt.solve_batch(scenario, batch, method=fragile)
    with pytest.warns(relayopt.RelayoptWarning, match="leaves out 1"):
        ax = plot.convergence({"A": whole, "B": part})
    assert ax.get_legend_handles_labels()[1] == ["A, mean of 6", "B, mean of 5"]
    assert ax.lines[1].get_ydata()[0] == pytest.approx(np.nanmean(part.history[:, 0, 0]))
    labels = plot.convergence([whole, whole]).get_legend_handles_labels()[1]
    assert labels == ["wmmse (1), mean of 6", "wmmse (2), mean of 6"]
    assert plot.convergence(whole).lines[0].get_ydata()[-1] == pytest.approx(whole.se.mean(), 1e-5)


def test_a_curve_that_ends_away_from_its_score_gives_the_score():
    def boastful(cell):
        return relayopt.plugin.Precoders(cell.matched(), history=[500, 1000])

    scenario = Scenario(**SMALL)
    result = relayopt.solve(scenario, scenario.draw(), method=boastful)
    assert plot.convergence(result).lines[0].get_label() == f"boastful, scored {result.se:.4g}"


@pytest.mark.parametrize("forwarding", ["paired", "pooled"])
def test_the_cell_shows_each_link_that_carries_a_hop(forwarding):
    scenario = Scenario(blocks=2, placement="edge", relay_distance_ratio=0.8, forwarding=forwarding)
    channels = scenario.draw(1)
    result = relayopt.solve(scenario, channels, power="sem")
    users, relays = channels.user_positions_m / 1000, channels.relay_positions_m / 1000
    links = {(0j, relays[m]) for m in np.flatnonzero(result.relay_received)}
    assert links
    for stream in result.streams:
        if stream.user is not None:
            links.add((0j if stream.relay is None else relays[stream.relay], users[stream.user]))
    lines = [x for x in plot.cell(scenario, channels, result).lines if x.get_label()[0] == "_"]
    assert {tuple(line.get_xydata() @ [1, 1j]) for line in lines} == links
