"""Figures show the data, and suit a paper."""

import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import relayopt
from relayopt import Scenario, Study, plot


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
