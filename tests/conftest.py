import os
import sys
from pathlib import Path

import pytest
from helpers import STUDY, write
from hypothesis import settings

ROOT = Path(__file__).resolve().parents[1]
# `python -m pytest` puts the source folder first on the path, which would hide the built package.
sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != ROOT]
os.environ["MPLBACKEND"] = "agg"
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has its own folder, its own registered plugins, and its own warnings."""
    from relayopt.cell import link
    from relayopt.registry import lookup

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lookup, "_registered", None)
    monkeypatch.setattr(link, "_warned", set())
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, and returns what it printed to stdout and stderr."""
    from relayopt.cli import main

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert ended.value.code == status, out + err
        return out + err

    return run


@pytest.fixture
def results():
    """A small study in study.toml, and its results in r.nc."""
    import relayopt

    return relayopt.sweep(write("study.toml", STUDY), "r.nc", jobs=1)
