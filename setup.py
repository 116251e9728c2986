"""Builds the one extension. The metadata is in pyproject.toml."""

import os
import sys
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("RELAYOPT_CHECKED_BUILD") == "1"

# Cython's own complex type multiplies inline; the C++ one calls a slow routine for infinities.
macros = [("CYTHON_CCOMPLEX", "0")]
if sys.platform == "win32":
    compile_args = ["/std:c++17"]
else:
    compile_args = ["-std=c++17", "-O3", "-g0", "-fno-math-errno", "-ffp-contract=off"]
    compile_args.append("-Wno-psabi")  # no vector crosses a call
link_args = []
if CHECKED:
    link_args = ["-fsanitize=address,undefined"]
    compile_args += [*link_args, "-O1", "-g", "-fno-sanitize-recover=all", "-fno-wrapv"]
    macros.append(("_GLIBCXX_ASSERTIONS", "1"))

build_folder = "build/checked" if CHECKED else "build/release"
setup(
    options={"build": {"build_base": build_folder}},
    ext_modules=cythonize(
        Extension(
            "relayopt._core",
            ["relayopt/_core.pyx"],
            language="c++",
            depends=sorted(glob("relayopt/_kernels/*/*")),
            include_dirs=["relayopt"],
            define_macros=macros,
            extra_compile_args=compile_args,
            extra_link_args=link_args,
        ),
        build_dir=build_folder,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
)
