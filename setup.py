"""Compile every .pyx file under hmatrix/ into an extension module of the same name."""

import os
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# HMATRIX_SANITIZE=1 builds for `make sanitize`.
SANITIZE = os.environ.get("HMATRIX_SANITIZE") == "1"
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
COMPILE = ["-O1", "-g", *SANITIZERS] if SANITIZE else ["-O2", "-g0", "-ftree-vectorize"]
COMPILE += ["-pthread", "-fno-math-errno", "-Wno-unused-function", "-ffp-contract=fast"]
LINK = ["-pthread", *(SANITIZERS if SANITIZE else [])]
GENERATED = "build/sanitize" if SANITIZE else "build/cython"
# Cython's memoryview support, compiled once rather than into each module.
RUNTIME = "hmatrix._native._cyutility"
# The one module that links csrc/; the others reach it through kernels.pxd.
KERNELS = "hmatrix._native.kernels"


def extension(name: str, source: str) -> Extension:
    return Extension(
        name,
        [source, *(sorted(map(str, Path("csrc").glob("*.c"))) if name == KERNELS else [])],
        depends=sorted(map(str, Path("csrc").glob("*.h"))) if name == KERNELS else [],
        include_dirs=["csrc", "hmatrix/include"],
        extra_compile_args=COMPILE,
        extra_link_args=LINK,
    )


modules = [
    extension(".".join(path.with_suffix("").parts), str(path))
    for path in sorted(Path("hmatrix").rglob("*.pyx"))
]
jobs = os.cpu_count() or 1

setup(
    ext_modules=cythonize(
        [extension(RUNTIME, f"{GENERATED}/_cyutility.c"), *modules],
        build_dir=GENERATED,
        nthreads=jobs,
        shared_utility_qualified_name=RUNTIME,
        compiler_directives={
            "language_level": 3,
            "boundscheck": SANITIZE,
            "initializedcheck": SANITIZE,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            "binding": False,
        },
    ),
    options={"build_ext": {"parallel": jobs}},
)
