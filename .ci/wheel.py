"""Builds an sdist and from it a manylinux wheel, in dist/, and tries the wheel as a user would."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def run(*words: object, **options: Any) -> None:
    subprocess.run(list(map(str, words)), check=True, **options)


def main(folder: Path) -> None:
    run(sys.executable, "-m", "build", "--outdir", folder / "built", ROOT)
    run("auditwheel", "repair", "-w", folder / "dist", *(folder / "built").glob("*.whl"))
    (wheel,) = (folder / "dist").glob("*manylinux*.whl")
    run("auditwheel", "show", wheel)

    run(sys.executable, "-m", "venv", folder / "clean")
    scripts = folder / "clean" / "bin"
    bare = {"cwd": folder, "env": os.environ | {"PATH": str(scripts)}}  # no compiler is on it
    run(scripts / "pip", "install", "-q", "--only-binary=:all:", wheel, **bare)
    run(scripts / "relayopt", "run", "--method", "exact+esem", "--capacity", **bare)
    check = "from relayopt._core import vector_paths as p; print(p()); assert p()[0] == p()[1][-1]"
    run(scripts / "python", "-c", check, **bare)

    (ROOT / "dist").mkdir(exist_ok=True)
    for file in (wheel, *(folder / "built").glob("*.tar.gz")):
        print(shutil.copy(file, ROOT / "dist"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
