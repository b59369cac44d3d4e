"""The test that an operator's two products belong to one matrix. If they do not, no certificate holds."""

from __future__ import annotations

from ..backend import TINY, dot, fetch_floats, safe_norm
from ..checks.caller import warn
from .base import Matrix

# Margins on the rounding of the operator's dtype, and on the rounding that its products are seen to have.
DTYPE_MARGIN, NOISE_MARGIN = 50.0, 10.0
# Scaling by this changes how every entry rounds.
RESCALING = 1.7


def has_true_adjoint(matrix: Matrix) -> bool:
    """Whether u . A v = v . A' u for one random pair, at the price of two products. It warns if not."""
    generator, (m, n) = matrix.device.xp.random.default_rng(0), matrix.shape
    v, noise = generator.standard_normal((1, n)), generator.standard_normal((1, m))
    forward = matrix.matvec(v)
    # The part along A v shows a wrong scale, however large the matrix is.
    u = forward / (safe_norm(forward) + TINY) + noise / (2 * safe_norm(noise))
    back = matrix.rmatvec(u)
    lengths = fetch_floats(safe_norm(u), safe_norm(v))
    left, right, *sizes = fetch_floats(dot(u, forward), dot(v, back), safe_norm(forward), safe_norm(back))
    mismatch = abs(left - right)
    # A product that is not finite gets an error of its own later.
    if not mismatch > DTYPE_MARGIN * matrix.eps * (lengths[0] * sizes[0] + lengths[1] * sizes[1]):
        return True
    # The operator may cancel large terms inside, or work in a shorter type than it says.
    errors = fetch_floats(
        safe_norm(matrix.matvec(RESCALING * v) / RESCALING - forward),
        safe_norm(matrix.rmatvec(RESCALING * u) / RESCALING - back),
    )
    noise_level = lengths[0] * errors[0] + lengths[1] * errors[1]
    if mismatch <= NOISE_MARGIN * noise_level and noise_level <= 1e-3 * abs(left):
        return True
    warn(
        f"A.rmatvec is not the adjoint of A.matvec: for a random pair, <u, matvec(v)> is {left:.9g} but "
        f"<rmatvec(u), v> is {right:.9g}. Check its scale, its order and any conjugate. No answer can be "
        "certified."
    )
    return False
