"""Each way to install gives a package that runs the main job. Slow: `tox -e packaging` runs it."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import ROOT, VECTORS, run

BUILT = ("build", "dist", "*.egg-info", "*.so", "__pycache__", ".*")


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source") / "relayopt"
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(*BUILT))
    who = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], [*who, "commit", "-m", "Snapshot"]):
        run("git", *words, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def dist(checkout):
    """`build` makes the wheel from the sdist."""
    run(sys.executable, "-m", "build", "--outdir", checkout.parent / "dist", checkout)
    return checkout.parent / "dist"


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", folder)
    return folder / ("Scripts" if os.name == "nt" else "bin")


@pytest.mark.parametrize("way", ["wheel", "sdist", "git"])
def test_an_install_runs_the_main_job(way, checkout, dist, scripts, tmp_path):
    source = {
        "wheel": next(dist.glob("*.whl")),
        "sdist": next(dist.glob("*.tar.gz")),
        "git": f"git+{checkout.as_uri()}",
    }[way]
    run(scripts / "pip", "uninstall", "-y", "relayopt")
    run(scripts / "pip", "install", source)
    case = json.loads((VECTORS / "expected.json").read_text())["two_relays"]
    words = ["--channels", VECTORS / "two_relays.npz", "--grouping", "esga", "--json"]
    words += [f"--set={key}={value}" for key, value in case["scenario"].items()]
    printed = subprocess.check_output([scripts / "relayopt", "run", *words], cwd=tmp_path)
    assert json.loads(printed)["ese"] == pytest.approx(case["esem_ese"], rel=1e-6)
    assert "optimal" in run(scripts / "relayopt", "run", cwd=tmp_path)
    run(scripts / "relayopt", "reproduce", "relays", "--samples=2", "--out=.", cwd=tmp_path)
    assert (tmp_path / "relays.pdf").exists()


@pytest.mark.parametrize(
    "kind",
    ["grouping", "power", "method", "path-loss", "fading", "placement", "metric", "power-model"],
)
def test_a_new_plugin_installs_and_passes_its_test(kind, dist, scripts, tmp_path):
    name = f"my-{kind}"
    run(scripts / "pip", "install", next(dist.glob("*.whl")), "pytest")
    run(scripts / "relayopt", "plugins", "new", name, "--kind", kind, cwd=tmp_path)
    (package,) = tmp_path.iterdir()
    run(scripts / "pip", "install", package)
    assert name in run(scripts / "relayopt", "plugins", cwd=tmp_path)
    assert "1 passed" in run(scripts / "pytest", cwd=package)


def test_an_editable_install_is_found_from_the_folder_above(checkout, scripts, tmp_path):
    clone = shutil.copytree(checkout, tmp_path / "relayopt")
    run(scripts / "pip", "install", "-e", clone)
    (tmp_path / "script.py").write_text("import relayopt; print(repr(relayopt.Scenario(users=3)))")
    assert "Scenario(users=3)" in run(scripts / "python", "script.py", cwd=tmp_path)


def test_the_source_folder_says_that_it_is_not_built(checkout):
    printed = run(sys.executable, "-c", "import relayopt", cwd=checkout, status=1)
    assert "pip install -e ." in printed


def test_the_wheel_holds_the_package_and_no_generated_code(dist):
    with zipfile.ZipFile(next(dist.glob("*.whl"))) as wheel:
        names = [Path(name) for name in wheel.namelist() if ".dist-info" not in name]
    assert {name.parts[0] for name in names} == {"relayopt"}
    assert Path("relayopt/py.typed") in names
    assert not {name.suffix for name in names} & {".c", ".cpp"}
