"""Fit sparse logistic regression to a two-class LIBSVM file, and test it on a fifth of the rows."""

import argparse
import bz2
import codecs
import gzip
import io
import lzma
import sys
import zlib
from pathlib import Path

import numpy as np

import tmap_gpu

OPENERS = {".xz": lzma.open, ".bz2": bz2.open, ".gz": gzip.open}


def plain_bytes(path: Path) -> bytes:
    """The file unpacked, with no byte-order mark and with the line ends that the parser knows."""
    with OPENERS.get(path.suffix.lower(), open)(path, "rb") as file:
        data = file.read()
    # Labels are ASCII, so without a mark the zero bytes show the width and the byte order.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        data = data.decode("utf-32").encode()
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    elif 0 in data[:2]:
        data = data.decode("utf-16-le" if data[0] else "utf-16-be").encode()
    # A mark can also be left inside, where files were joined. Ctrl-Z ends an old DOS file.
    data = data.replace(codecs.BOM_UTF8, b"").replace("\N{NO-BREAK SPACE}".encode(), b" ").rstrip(b"\x1a")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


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
    A, labels = load_svmlight_file(io.BytesIO(plain_bytes(Path(args.file))))
except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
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
