"""Metrics, slots, precision and LaTeX say what is so."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_bits, run, write

import relayopt
from relayopt import PluginError, RelayoptError, RelayoptWarning, Scenario, Study
from relayopt.study.reporting.latex_text import escaped

SMALL = {"blocks": 1, "users": 3, "relays": 0}
FRAGILE = """
    import pathlib
    import relayopt

    def fragile(result, above=0):
        return 1 / int(result.se > above or pathlib.Path("mended").exists())

    @relayopt.hookimpl
    def relayopt_metrics():
        return {"fragile": fragile}
"""


def sweep(out=None, retry=False, **keys):
    return relayopt.sweep(Study(**{"scenario": SMALL} | keys), out, jobs=1, retry_failed=retry)


def test_proportional_fairness_stores_the_se_with_the_users_own_weights():
    relayopt.register(metrics={"seen": lambda result: result.weighted_se})
    fields = SMALL | {"user_weights": (1, 2, 4)}
    results = sweep(
        samples=2, slots=4, methods=["ocga+sem+pf", "rzf+pf"], scenario=fields, metrics="seen"
    )
    for name in ("weighted_se", "seen"):
        assert results[name].values == pytest.approx(results.user_rates.values @ (1, 2, 4))


@pytest.mark.parametrize(("method", "slots"), [("ocga+sem", 1), ("rzf", 1), ("rzf+pf", 3)])
def test_a_metric_that_fails_loses_only_itself(cli, method, slots):
    keys = {"samples": 8, "slots": slots, "methods": [method], "scenario": SMALL | {"min_rates": 1}}
    plain = sweep(**keys)
    spec = f"fragile(above={float(plain.se.median()):.4})"
    keys |= {"metrics": [spec, "iterations"], "plugins": [write("m.py", FRAGILE)]}
    with pytest.warns(RelayoptWarning, match="a metric failed on .*ZeroDivisionError"):
        sweep("r.nc", **keys | {"samples": 4})
        results = sweep("r.nc", **keys)
    assert all(results[name].equals(plain[name]) for name in plain)
    failures, lost = json.loads(results.attrs["failures"]), results[spec][0].isnull().values
    assert [failure["sample"] for failure in failures] == np.flatnonzero(lost).tolist()
    assert 0 < lost.sum() < 8 and results.iterations.notnull().all()
    assert "ZeroDivisionError" in cli(*shlex.split(failures[-1]["command"])[1:], status=2)
    Path("mended").touch()
    assert_same_bits(sweep("r.nc", retry=True, **keys), sweep(**keys))


@pytest.mark.parametrize("method", ["exact+sem", "successive"])
def test_the_service_of_a_sample_is_that_of_its_worst_slot(method):
    s = Scenario(**SMALL | {"users": 2, "min_rates": 10})
    results = sweep(samples=12, slots=4, methods=[method], scenario=s).isel(method=0)
    for sample in range(12):
        slots = [relayopt.solve(s, s.draw(0, sample, slot), method=method) for slot in range(4)]
        assert results.demand_met[sample] == min(result.demand_met for result in slots)
        assert results.proved_infeasible[sample] == any(r.proved_infeasible for r in slots)
    assert 0 < results.outage.sum() < 12
    assert ((results.demand_met < 1 - 1e-8) == results.outage).all()


def test_a_metric_says_how_its_slots_combine():
    def best(result):
        return result.se

    best.over_slots = "max"
    relayopt.register(metrics={"best": best})
    s, results = Scenario(**SMALL), sweep(samples=1, slots=3, methods="rzf", metrics="best")
    slots = [relayopt.solve(s, s.draw(0, 0, slot), method="rzf").se for slot in range(3)]
    assert results.best.item() == max(slots)
    best.over_slots = "sum"
    with pytest.raises(PluginError, match="over_slots"):
        sweep(methods="rzf", metrics="best")


@pytest.mark.filterwarnings("ignore:.* runs failed")
@pytest.mark.parametrize(
    "keys",
    [
        {"methods": "rzf", "scenario": SMALL | {"min_rates": 100}, "precision": 0.5},
        {"methods": ["rzf", "broken"], "precision": 0.5},
        {"methods": ["rzf", "broken"], "precision": {"absolute": 99, "baseline": "rzf"}},
        {"methods": "rzf", "precision": {"absolute": 1, "metric": "gap"}},
    ],
)
def test_a_precision_is_not_reached_by_having_no_values(keys):
    relayopt.register(methods={"broken": lambda cell: 1 / 0})
    with pytest.warns(RelayoptWarning, match="too few values"):
        assert sweep(samples=70, **keys).sizes["sample"] == 70


@pytest.mark.parametrize("baseline", [{}, {"baseline": "rzf"}])
def test_a_method_that_has_no_such_metric_does_not_hold_a_study_up(baseline):
    precision, methods = {"relative": 0.5, "metric": "ese"} | baseline, ["rzf", "mrt", "capacity"]
    assert sweep(samples=70, methods=methods, precision=precision).sizes["sample"] == 50


def test_latex_keeps_an_uneven_interval_uneven():
    results = sweep(samples=30, methods="successive", scenario=SMALL | {"min_rates": 1e-9})
    relayopt.save_latex("t.tex", results, ["proved_infeasible", "se"])
    _, share, se = Path("t.tex").read_text().splitlines()[5].split(" & ")
    assert share == r"$0.000\ [0.000, 0.116]$" and r"\pm" in se


@pytest.mark.parametrize("character", ["\u4e2d", "\U0001f4e1", "\u0416", "\x07", "\u0105"])
def test_latex_names_a_character_that_it_cannot_set(character):
    results = sweep(samples=2, methods=[{"method": "rzf", "label": f"a{character}"}])
    with pytest.raises(RelayoptError, match=f"U\\+{ord(character):04X}"):
        relayopt.save_latex("t.tex", results)
    assert not Path("t.tex").exists()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_character_that_is_accepted_compiles():
    accepted = []
    for character in map(chr, range(1, 0x3000)):
        try:
            assert escaped(character).isascii()
            accepted.append(character)
        except RelayoptError:
            pass
    assert {"\u0394", "\u2265", "\u00e9", "\u00b2", "\u00b5"} < set(accepted)
    labels = ["[" + "".join(accepted[i : i + 40]) for i in range(0, len(accepted), 40)]
    labels += ["*W\u0302 x\u0304", "\u0394-RZF, K\u22652"]
    results = sweep(samples=2, methods=[{"method": "rzf", "label": label} for label in labels])
    relayopt.save_latex("t.tex", results, ["se", "mbit_per_joule"])
    write("paper.tex", r"\documentclass{article}\begin{document}\input{t}\end{document}")
    run("pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex", errors="replace")
    assert "Missing character" not in Path("paper.log").read_text(errors="replace")
