"""NVIDIA's own compiler, from the `nvidia-cuda-nvrtc` wheel. It needs no GPU."""

from __future__ import annotations

import ctypes
import re
from collections.abc import Sequence
from functools import cache
from importlib import metadata
from typing import NamedTuple


@cache
def _library() -> ctypes.CDLL:
    files = {file.name: file.locate() for file in metadata.files("nvidia-cuda-nvrtc")}
    ctypes.CDLL(next(path for name, path in files.items() if name.startswith("libnvrtc-builtins.so")))
    return ctypes.CDLL(files["libnvrtc.so.13"])


def _compile(source: str, options: Sequence[str]) -> tuple[bool, str, str]:
    """Whether it failed, the log, and the PTX."""
    nvrtc, program, encoded = _library(), ctypes.c_void_p(), [option.encode() for option in options]
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None) == 0
    failed = nvrtc.nvrtcCompileProgram(program, len(encoded), (ctypes.c_char_p * len(encoded))(*encoded))

    def text(what: str) -> str:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value + 1)
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
        return buffer.value.decode()

    found = bool(failed), text("ProgramLog"), "" if failed else text("PTX")
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return found


def complaints(source: str, options: Sequence[str]) -> str:
    """What the compiler has against a source; nothing if it compiles."""
    failed, log, _ = _compile(source, options)
    return log if failed else ""


class Usage(NamedTuple):
    registers: int
    #: Of local memory, which is where spilled registers and indexed arrays go.
    local_bytes: int
    #: The most bytes that one instruction loads from global memory.
    widest_load: int


def usage(source: str, architecture: str) -> Usage:
    """Of a source with one kernel, as CuPy would compile it."""
    options = f"-arch={architecture}", "-ftz=true", "--ptxas-options=-v", "--no-cache"
    failed, log, ptx = _compile(source, options)
    assert not failed, log
    local = sum(map(int, re.findall(r"(\d+) bytes (?:stack frame|spill)", log)))
    loads = re.findall(r"ld\.global(?:\.nc)?(?:\.v(\d))?\.[a-z](\d+)", ptx)
    widest = max(int(count or 1) * int(bits) // 8 for count, bits in loads)
    return Usage(int(re.findall(r"Used (\d+) registers", log)[0]), local, widest)
