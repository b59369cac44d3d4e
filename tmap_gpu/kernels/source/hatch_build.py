"""Compiles the kernels when a wheel is built. If that fails, the wheel goes without them.

The modules are left in the checkout too, so that tests and benchmarks which run there find them.
"""

from __future__ import annotations

import os
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path
from shutil import copy2, rmtree
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path(__file__).resolve().parent
PACKAGE = SOURCE.parent

FLAGS = ["-O3", "-g0", "-w", "-pthread", "-ffp-contract=fast", "-fno-math-errno", "-fno-strict-aliasing"]
DIRECTIVES = {"language_level": 3, "cdivision": True, "auto_pickle": False, "binding": False}


def modules() -> dict[str, list[str]]:
    """Each module's own compiler flags."""
    x86 = sysconfig.get_platform().endswith("x86_64")
    return {"portable": [], **({"avx2": ["-mavx2", "-mfma", "-mtune=haswell"]} if x86 else {})}


def compile_modules(folder: str) -> list[Path]:
    from Cython.Build import cythonize
    from setuptools import Distribution, Extension

    extensions = [
        Extension(
            f"tmap_gpu.kernels.{name}",
            [str(SOURCE / f"{name}.pyx")],
            include_dirs=[str(SOURCE)],
            extra_compile_args=FLAGS + flags,
            extra_link_args=["-pthread"],
        )
        for name, flags in modules().items()
    ]
    extensions = cythonize(extensions, build_dir=folder, compiler_directives=DIRECTIVES, quiet=True)
    command: Any = Distribution({"ext_modules": extensions}).get_command_obj("build_ext")
    command.build_lib, command.build_temp, command.parallel = folder, folder, os.cpu_count()
    command.ensure_finalized()
    command.run()
    return [Path(path) for path in command.get_outputs()]


class KernelsHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.folder = tempfile.mkdtemp()
        try:
            built = compile_modules(self.folder)
        except Exception as error:
            self.app.display_warning(f"tmap-gpu will use SciPy, since its kernels did not compile: {error}")
            built = []
        # The checkout may be read-only. A process may have an old module loaded, so none is written over.
        with suppress(OSError):
            for name in modules():
                (PACKAGE / f"{name}{sysconfig.get_config_var('EXT_SUFFIX')}").unlink(missing_ok=True)
            for path in built:
                copy2(path, PACKAGE)
        if built and version != "editable":
            build_data.update(pure_python=False, infer_tag=True)
            build_data["force_include"] |= {str(path): f"tmap_gpu/kernels/{path.name}" for path in built}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        rmtree(self.folder, ignore_errors=True)
