"""The code in the docs runs, and so do the examples and the benchmarks."""

import dataclasses
import doctest
import inspect
import pydoc
import re
import runpy
import shlex
import sys
from pathlib import Path

import matlab
import numpy as np
import pytest
from helpers import ROOT, run, write

import relayopt

PAGES = [ROOT / "README.md", *sorted({*(ROOT / "docs").glob("*.md")} - {ROOT / "docs/index.md"})]
FENCE = re.compile(r"^```(\w+) ?(.*?)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SAMPLE_COUNT = re.compile(r"(\bsamples ?=? ?)\d[\d_]*")
FEW = 3
BENCHMARKS = [
    p
    for p in sorted((ROOT / "benchmarks").glob("*.py"))
    if " start(" in p.read_text() and p.stem != "timing"
]
CELL = relayopt.Scenario(users=3, relays=1, user_antennas=4).draw(5)


def blocks(page):
    return [
        block
        for block in FENCE.findall(page.read_text("utf-8"))
        if block[1] != "manual" and block[0] != "text"
    ]


def write_other_tools_files():
    """CELL as each tool would hand it over."""
    links = {"bs_ue": CELL.bs_ue[:, None], "bs_relay": CELL.bs_relay[:, None]}
    links["relay_ue"] = CELL.relay_ue
    cfr = {name: np.einsum("nabrt->bratn", h)[..., None, :] for name, h in links.items()}
    np.savez("sionna.npz", **{name: h[None] for name, h in cfr.items()})
    scene = np.zeros((4, 4, 2, 4, 1, 6), complex)
    scene[:3, :, :1], scene[3:, :, :1], scene[:3, :, 1:] = cfr.values()
    np.savez("scene.npz", h=(scene.real, scene.imag))
    deep = {name: np.moveaxis(getattr(CELL, name), 0, -1) / 512**0.5 for name in links}
    np.savez("deepmimo.npz", **deep)
    for path, order, gain in (("quadriga.mat", "bartn", 1), ("nr.mat", "bansrt", 1e5)):
        moved = {n: np.einsum(f"snabrt->{order}", gain * h[None]) for n, h in links.items()}
        matlab.save(path, {name: matlab.cells(h, 2) for name, h in moved.items()}, "7.3")


@pytest.fixture
def one_process(monkeypatch):
    """Starting workers would cost more than a recipe's few samples."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


def with_few_samples(code):
    return SAMPLE_COUNT.sub(rf"\g<1>{FEW}", code)


@pytest.mark.processes
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_page_runs_from_top_to_bottom(page, cli, one_process):
    write_other_tools_files()
    for example in (ROOT / "examples").glob("*.toml"):
        write(f"examples/{example.name}", with_few_samples(example.read_text()))
    names = {}
    for language, tag, code in blocks(page):
        name = tag.removeprefix("file=")
        if name.startswith("examples/"):
            assert code == (ROOT / name).read_text()
        elif tag.startswith("file="):
            write(name, with_few_samples(code))
        elif language == "sh":
            for line in with_few_samples(code).splitlines():
                command, *words = shlex.split(line)
                assert command == "relayopt"
                printed = cli(*words).replace("warning: the study met its cap", "")
                assert "warning" not in printed and "failed" not in printed
        else:
            assert language == "python"
            exec(with_few_samples(code), names)
            if "preset=" in code:
                for link in ("bs_ue", "bs_relay", "relay_ue"):
                    found, true = getattr(names["channels"], link), getattr(CELL, link)
                    assert found.shape == true.shape and np.allclose(found, true, 1e-12, 0)
        for figure in re.findall(r"\w+\.(?:pdf|png)", code):
            assert Path(figure).read_bytes().startswith((b"%PDF", b"\x89PNG"))


def test_the_first_run_prints_what_the_manual_shows(cli):
    page = (ROOT / "docs" / "getting-started.md").read_text("utf-8")
    (_, _, command), (_, _, shown) = FENCE.findall(page)[:2]
    Path("examples").symlink_to(ROOT / "examples")
    printed = cli(*shlex.split(command)[1:])
    for line in shown.splitlines():
        if line.startswith(("SE", "ESE", "Rate", "Power", "Not served")):
            assert line[:12] in printed
    assert "via relay 0" in printed and "via relay 1" in printed


def test_every_page_and_figure_has_its_one_place():
    contents = (ROOT / "docs" / "index.md").read_text().split()
    assert [page.stem for page in PAGES[1:] if page.stem not in contents] == []
    text = "".join(page.read_text("utf-8") for page in PAGES)
    shown = re.findall(r"figures/([\w.]+)\)", text)
    assert sorted(shown) == sorted(path.name for path in (ROOT / "docs" / "figures").iterdir())


def test_the_guides_plugin_is_short():
    language, _, code = blocks(ROOT / "docs" / "plugins.md")[0]
    assert language == "python" and len(code.splitlines()) <= 25


def test_every_scenario_field_is_described_in_help_and_on_the_command_line(cli):
    printed = cli("fields")
    for name, field in relayopt.Scenario.model_fields.items():
        description = " ".join(field.description.split())
        assert (
            name in printed and description in printed and description in relayopt.Scenario.__doc__
        )


def public():
    for module in (relayopt, relayopt.plugin, relayopt.plot, relayopt.testing):
        for value in filter(callable, (getattr(module, name) for name in module.__all__)):
            if inspect.isfunction(value) or inspect.isclass(value):
                yield value
                yield from (
                    getattr(v, "fget", v)
                    for k, v in vars(value).items()
                    if k[0] != "_" and (inspect.isfunction(v) or isinstance(v, property))
                )


@pytest.mark.parametrize("value", list(public()), ids=lambda value: value.__qualname__)
def test_a_docstring_names_each_argument_and_its_example_runs(value):
    text = inspect.getdoc(value)
    assert text
    if inspect.isfunction(value) or value in (
        relayopt.Study,
        relayopt.Channels,
        relayopt.ChannelFile,
    ):
        names = set(inspect.signature(value).parameters) - {"self", "others"}
        assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []
    example = doctest.DocTestParser().get_doctest(text, {"relayopt": relayopt, "np": np}, "", "", 0)
    assert not doctest.DocTestRunner().run(example).failed


def field_names(record):
    if dataclasses.is_dataclass(record):
        return [field.name for field in dataclasses.fields(record) if field.name[0] != "_"]
    return getattr(record, "_fields", ())


@pytest.mark.parametrize(
    "record",
    [v for v in public() if field_names(v) and v is not relayopt.Study],
    ids=lambda v: v.__name__,
)
def test_help_describes_each_field_of_a_record(record):
    shown = re.sub(r"(?m)^ \|  ?", "", pydoc.render_doc(record, renderer=pydoc.plaintext))
    described = re.findall(r"(?m)^(\w+)\n    \S", shown.partition("Attributes\n---")[2])
    assert [name for name in field_names(record) if name not in described] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def run_script(script, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), "2"])
    runpy.run_path(str(script), run_name="__main__")


@pytest.mark.processes
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_an_example_draws_its_figure(script, one_process, monkeypatch):
    if "plugins/ese-floor" in script.read_text():
        pytest.importorskip("relayopt_ese_floor")
    run_script(script, monkeypatch)
    assert Path(f"{script.stem}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.processes
@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read memory use from /proc")
@pytest.mark.parametrize("script", BENCHMARKS, ids=lambda p: p.stem)
def test_a_benchmark_prints_its_table(script, one_process):
    if "plugins/sus" in script.read_text():
        pytest.importorskip("relayopt_sus")
    printed = run(sys.executable, script, 2)
    assert "|---|" in printed and "nan" not in printed


@pytest.mark.processes
def test_the_papers_claims_are_read_from_its_experiments(cli):
    cli("reproduce", "--out", "paper", "--samples", 2, "--jobs", 1)
    printed = run(sys.executable, ROOT / "benchmarks" / "paper_claims.py", "paper")
    few, many = relayopt.load_results("paper/relays.nc").ese.values[0, 2:, 0].mean(axis=1)
    stated = re.search(r"ESE, 2 to 4 relays \| (\S+)", printed)[1]
    assert float(stated) == pytest.approx(100 * (many / few - 1), abs=0.06)


@pytest.mark.processes
def test_the_tutorial_runs_in_a_kernel():
    import nbformat

    # In a process of its own: a sweep that finds ipykernel imported shows its progress bar.
    code = (
        "import nbclient, nbformat, sys; "
        "nbformat.write(nbclient.execute(nbformat.read(sys.argv[1], 4), timeout=600), 'run.ipynb')"
    )
    run(sys.executable, "-c", code, ROOT / "examples" / "tutorial.ipynb")
    notebook = nbformat.read("run.ipynb", 4)
    shown = {
        kind for c in notebook.cells for o in c.get("outputs", ()) for kind in o.get("data", ())
    }
    assert "text/html" in shown and Path("tutorial.pdf").read_bytes().startswith(b"%PDF")
