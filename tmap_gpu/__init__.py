"""Minimise f(x) + gamma * ||x||_1 on CPUs and CUDA GPUs, by TMAP (Wu and Xie, arXiv:2504.12260)."""

from . import datasets
from .api import gamma_max, minimize, solve
from .backend import DeviceError
from .constrained import solve_constrained
from .kernels import cpu_kernels
from .losses import Cox, Huber, NegativeBinomial, Tweedie
from .many import solve_many, solve_path
from .options import Options
from .path_result import BatchResult, PathResult
from .penalties.l0 import L0
from .penalties.mcp import MCP
from .penalties.scad import SCAD
from .result import ConvergenceWarning, Iteration, Result, Status

__version__ = "0.4.0"

__all__ = [
    "L0",
    "MCP",
    "SCAD",
    "BatchResult",
    "ConvergenceWarning",
    "Cox",
    "DeviceError",
    "Huber",
    "Iteration",
    "NegativeBinomial",
    "Options",
    "PathResult",
    "Result",
    "Status",
    "Tweedie",
    "cpu_kernels",
    "datasets",
    "gamma_max",
    "minimize",
    "solve",
    "solve_constrained",
    "solve_many",
    "solve_path",
]
