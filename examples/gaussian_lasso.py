"""Solve the paper's Gaussian LASSO to a residual of 1e-10, on a GPU if there is one."""

import argparse
import time

import tmap_gpu

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--n", type=int, default=2**14, help="columns; A takes 2 n^2 bytes (default: %(default)s)"
)
parser.add_argument("--rho", type=float, default=0.05, help="true nonzeros per row (default: %(default)s)")
args = parser.parse_args()

try:
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(args.n, args.rho, device="cuda")
except tmap_gpu.DeviceError as error:
    print(f"Using the CPU. {error}\n")
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(args.n, args.rho)
tmap_gpu.solve(A, b, gamma, tol=1e-10, verbose=True)

# Timed on a second run, because a GPU compiles its kernels during the first.
start = time.perf_counter()
result = tmap_gpu.solve(A, b, gamma, tol=1e-10)
seconds = time.perf_counter() - start

where = "the CPU" if result.device == "cpu" else f"the GPU {result.device}"
print(f"\nSolved a {A.shape[0]} x {A.shape[1]} LASSO on {where} in {seconds:.3f} s:")
print(
    f"{int((result.x != 0).sum())} nonzeros, residual {result.residual:.1e}, {result.n_passes} passes over A."
)
