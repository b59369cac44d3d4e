"""Solve a LASSO whose matrix is spread over Dask workers and never collected.

Needs an extra: pip install ".[dask]"
"""

import argparse

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import tmap_gpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=2**13, help="columns (default: %(default)s)")
    n = parser.parse_args().n
    m = n // 4
    signal = np.zeros(n)
    signal[:: n // 16] = 1.0

    # For a real cluster, give Client the address of its scheduler.
    with LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster):
        A = da.random.default_rng(0).standard_normal((m, n), chunks=(m, n // 4)).persist()
        b = A @ signal
        result = tmap_gpu.solve(A, b, 0.1 * tmap_gpu.gamma_max(A, b))

    print(result.message)
    found = np.count_nonzero(result.x[signal != 0])
    print(f"Found {found} of {np.count_nonzero(signal)} true features in {result.n_passes} passes over A.")


if __name__ == "__main__":
    main()
