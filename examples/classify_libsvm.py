"""Fit sparse logistic regression to a two-class LIBSVM file, and test it on a fifth of the rows."""

import argparse
import lzma
import sys

import numpy as np

import tmap_gpu

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="LIBSVM text, plain or compressed as .xz, .bz2 or .gz")
parser.add_argument("--gamma", type=float, help="l1 strength (default: 1 / training rows)")
parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N (default: %(default)s)")
args = parser.parse_args()

try:
    from sklearn.datasets import load_svmlight_file
except ImportError:
    sys.exit('Reading LIBSVM files needs scikit-learn. From the checkout, run: pip install ".[sklearn]"')
try:
    if args.file.endswith(".xz"):
        with lzma.open(args.file) as file:
            A, labels = load_svmlight_file(file)
    else:
        A, labels = load_svmlight_file(args.file)
except (OSError, ValueError, lzma.LZMAError) as error:
    sys.exit(f"Cannot read {args.file} as a LIBSVM file: {error}")
classes = np.unique(labels)
if len(classes) != 2:
    sys.exit(f"{args.file} has {len(classes)} distinct labels, and this example needs two.")

b = labels == classes[1]
test, train = np.split(np.random.default_rng(0).permutation(len(b)), [max(1, len(b) // 5)])
gamma = 1 / len(train) if args.gamma is None else args.gamma
result = tmap_gpu.solve(A[train], b[train], gamma, loss="logistic", fit_intercept=True, device=args.device)

accuracy = np.mean((A[test] @ result.x + result.intercept > 0) == b[test])
print(result.message)
print(f"{np.count_nonzero(result.x)} of {A.shape[1]} features used, on {result.device}.")
print(f"Accuracy on {len(test)} held-out rows: {accuracy:.1%}")
