"""What the project says about itself holds together."""

import ast
import graphlib
import re
import tomllib

import kernel_names
from helpers import ROOT


def test_the_oldest_versions_tested_are_the_oldest_allowed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    allowed = project["dependencies"] + project["optional-dependencies"]["dask"]
    pinned = (ROOT / "tests" / "oldest.txt").read_text().splitlines()[1:]
    assert sorted(pinned) == sorted(bound.replace(">=", "==") for bound in allowed)


def test_each_kernel_says_what_it_needs_and_comes_after_that():
    root = (ROOT / "relayopt" / "_core.pyx").read_text()
    order, uses = re.findall(r'include "_kernels/(.*)\.pxi"', root), kernel_names.uses()
    for name, text in kernel_names.kernels().items():
        stated = re.findall(r"\w+/\w+", re.search(r"# Needs:[^.]*", text)[0])
        assert stated == uses[name] and set(stated) <= set(order[: order.index(name)])
        assert re.search(rf"\b{name.split('/')[1]}\b", root.split('"""')[1])


def test_modules_form_no_circle_and_import_no_private_name():
    graph = {}
    for path in (ROOT / "relayopt").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                whole = f"{node.module}.{alias.name}"
                is_module = any(
                    (ROOT / (whole.replace(".", "/") + end)).exists() for end in ("", ".py", ".pyx")
                )
                graph[name].add(whole if is_module else node.module)
                assert is_module or not re.match("_[^_]", alias.name), (name, whole)
    assert list(graphlib.TopologicalSorter(graph).static_order())
    assert len(list((ROOT / "relayopt").glob("*.py"))) <= 8
