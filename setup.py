"""Builds the one extension. The metadata is in pyproject.toml."""

import hashlib
import os
import sys
from glob import glob
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

CHECKED = os.environ.get("RELAYOPT_CHECKED_BUILD") == "1"
KERNELS = sorted(Path(name).as_posix() for name in glob("relayopt/_kernels/*/*"))


def source_digest() -> str:
    """Tells whether two builds have the same kernels; their bytes differ even when they do."""
    digest = hashlib.sha256()
    for name in ["relayopt/_core.pyx", *KERNELS]:
        if name.endswith((".pyx", ".pxi", ".h")):
            text = Path(name).read_bytes().replace(b"\r\n", b"\n")
            digest.update(name.encode() + hashlib.sha256(text).digest())
    return digest.hexdigest()


# Cython's own complex type multiplies inline; the C++ one calls a slow routine for infinities.
macros = [("CYTHON_CCOMPLEX", "0")]
# A number, as quotes in a macro do not survive every compiler's command line.
macros.append(("RELAYOPT_SOURCE_DIGEST", f"0x{source_digest()[:16]}ULL"))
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
            depends=KERNELS,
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
