"""A strict stand-in for `cupy` and `cupyx` that computes on the host, under CuPy's rules.

It shows that the package makes only calls that CuPy accepts, and counts what they would cost. It
says nothing of speed or of CUDA's own arithmetic. `test_standin.py` shows what it catches, and
`test_cupy_interface.py` checks every name here against the real wheel.
"""

import sys
from contextlib import contextmanager

from . import machine
from .modules import build

MODULES = build()


@contextmanager
def installed():
    """Take the place of CuPy, on a fresh machine with two devices. Yields that machine."""
    saved = {name: sys.modules.get(name) for name in MODULES}
    sys.modules.update(MODULES)
    machine.STATE.reset()
    try:
        yield machine.STATE
    finally:
        for name, module in saved.items():
            if module is None:
                sys.modules.pop(name, None)
            else:
                sys.modules[name] = module
