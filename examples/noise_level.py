"""Recover a picture from two fifths of its noisy pixels, given the noise level in place of gamma.

Needs one extra: pip install ".[plot]"
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import dctn, idctn
from scipy.sparse.linalg import LinearOperator

import tmap_gpu

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="noise_level.png", help="picture to write (default: %(default)s)")
args = parser.parse_args()

# Ripples from three stones in a pond. Their cosine transform is nearly sparse.
SIDE, NOISE = 192, 0.1
rng, (down, across) = np.random.default_rng(0), np.mgrid[:SIDE, :SIDE] / SIDE
distances = (np.hypot(down - y, across - x) for y, x in ((0.3, 0.3), (0.7, 0.4), (0.5, 0.8)))
image = sum(np.cos(60 * distance) * np.exp(-3 * distance) for distance in distances)
seen = rng.random(image.shape) < 0.4


def picture(coefficients: np.ndarray) -> np.ndarray:
    return idctn(coefficients.reshape(image.shape), norm="ortho")


def with_gaps(pixels: np.ndarray) -> np.ndarray:
    whole = np.zeros(image.shape)
    whole[seen] = pixels
    return whole


A = LinearOperator(
    (seen.sum(), image.size),
    matvec=lambda x: picture(x)[seen],
    rmatvec=lambda r: dctn(with_gaps(r), norm="ortho").ravel(),
    dtype=float,
)
b = image[seen] + rng.normal(0, NOISE, seen.sum())

pictures = {"Original": image, "What was measured": with_gaps(b)}
for gap_tol in (1e-2, 1e-8):
    result = tmap_gpu.solve_constrained(A, b, sigma=NOISE * len(b) ** 0.5, gap_tol=gap_tol)
    error = np.linalg.norm(picture(result.x) - image) / np.linalg.norm(image)
    print(
        f"gap_tol={gap_tol:g}: error {error:.1%} at gamma {result.gamma:.3f}, in {result.n_passes} transforms"
    )
    pictures[f"gap_tol={gap_tol:g}: {result.n_passes} transforms"] = picture(result.x)

figure, axes = plt.subplots(1, 4, figsize=(14, 4), layout="constrained")
for ax, (title, shown) in zip(axes, pictures.items(), strict=True):
    ax.imshow(shown, cmap="RdBu", vmin=-1.2, vmax=1.2)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(args.output)
print(f"Wrote {args.output}")
