"""NVIDIA's own compiler, from the `nvidia-cuda-nvrtc` wheel. It needs no GPU."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache
from importlib import metadata


@cache
def _library() -> ctypes.CDLL:
    files = {file.name: file.locate() for file in metadata.files("nvidia-cuda-nvrtc")}
    ctypes.CDLL(next(path for name, path in files.items() if name.startswith("libnvrtc-builtins.so")))
    return ctypes.CDLL(files["libnvrtc.so.13"])


def complaints(source: str, options: Sequence[str]) -> str:
    """What the compiler has against a source; nothing if it compiles."""
    nvrtc, program, encoded = _library(), ctypes.c_void_p(), [option.encode() for option in options]
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None) == 0
    failed = nvrtc.nvrtcCompileProgram(program, len(encoded), (ctypes.c_char_p * len(encoded))(*encoded))
    size = ctypes.c_size_t()
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    log = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return log.value.decode() if failed else ""
