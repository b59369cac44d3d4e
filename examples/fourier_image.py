"""Recover a sparse complex image from a sixth of its Fourier coefficients, with a matrix-free operator.

Needs one extra: pip install ".[plot]"
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import fft2, ifft2
from scipy.sparse.linalg import LinearOperator

import tmap_gpu

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="fourier_image.png", help="picture to write (default: %(default)s)")
args = parser.parse_args()

# Thin curves, like vessels in an angiogram, under a phase that drifts across the image.
SIDE = 128
rng, image, t = np.random.default_rng(0), np.zeros((SIDE, SIDE), complex), np.linspace(0, 1, 2000)
for k, angle in enumerate((-0.5, -0.2, 0.1, 0.45)):
    curve = SIDE / 2 + 124j - 110j * t * np.exp(1j * t * (angle + 0.08 * np.sin(9 * t + 2 * k)))
    image[curve.imag.astype(int), curve.real.astype(int)] = (1 - t / 2) * np.exp(1j * curve.real / 20)
sampled = rng.random(image.shape) < 1 / 6


def sample(x: np.ndarray) -> np.ndarray:
    return fft2(x.reshape(image.shape), norm="ortho")[sampled]


def adjoint(values: np.ndarray) -> np.ndarray:
    spectrum = np.zeros_like(image)
    spectrum[sampled] = values.ravel()
    return ifft2(spectrum, norm="ortho").ravel()


A = LinearOperator((sampled.sum(), image.size), matvec=sample, rmatvec=adjoint, dtype=complex)
b = A @ image.ravel() + rng.normal(0, 0.003, 2 * A.shape[0]).view(complex)
result = tmap_gpu.solve(A, b, 0.005 * tmap_gpu.gamma_max(A, b))
print(f"{result.message} It took {result.n_passes} transforms.")

pictures = {
    "Original": image,
    "Missing samples set to zero": adjoint(b) / sampled.mean(),
    "Complex LASSO": result.x,
}
figure, axes = plt.subplots(1, 3, figsize=(12, 4.5), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    picture = picture.reshape(image.shape)
    if error := np.linalg.norm(picture - image) / np.linalg.norm(image):
        print(title := f"{title}: error {error:.1%}")
    ax.imshow(abs(picture), cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig(args.output)
print(f"Wrote {args.output}")
