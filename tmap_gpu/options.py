"""The method's constants."""

from __future__ import annotations

from dataclasses import dataclass, replace

from . import checks


@dataclass(frozen=True, kw_only=True)
class Options:
    """Constants of the method. The defaults are the fast path, and rarely need changing.

    The first six carry the names they have in arXiv:2504.12260, section 3.

    Attributes
    ----------
    epsilon
        Coordinates further than this from zero always take the Newton step.
    sigma
        Share of the predicted decrease that the linesearch asks for.
    beta
        Factor by which the linesearch shortens a step.
    tau
        Accuracy of the Newton system.
    c, delta
        The damping is ``c * residual**delta``.
    continuation
        Factor from one gamma to the next on the way down to the target; 0 starts at the target.
    working_set
        Iterate on a few columns of A, and use all of it only to choose them and to certify.
    rescale
        Measure steps and residuals in units taken from the problem, and precondition CG.
    adaptive
        Adapt ``c``, the accuracy of CG and the number of entering coordinates to the progress made. Keep
        equal and nearly parallel columns apart, and smooth a Huber loss that is nearly straight.
    face_corrections
        How often a Newton step that leaves the orthant may be solved again on a face of it.
    max_direct
        The largest system that may be factored, and the largest Gram matrix kept; 0 always uses CG.

    Examples
    --------
    >>> Options.paper("logistic").c
    0.0001
    """

    epsilon: float = 1e-8
    sigma: float = 0.1
    beta: float = 0.2
    tau: float = 0.1
    c: float = 0.3
    delta: float = 0.7
    continuation: float = 0.2
    working_set: bool = True
    rescale: bool = True
    adaptive: bool = True
    face_corrections: int = 30
    max_direct: int = 6000

    def __post_init__(self) -> None:
        for name in ("epsilon", "c"):
            checks.number(getattr(self, name), name, positive=True)
        for name in ("sigma", "beta", "tau", "delta", "continuation"):
            if checks.number(getattr(self, name), name, positive=name != "continuation") >= 1:
                raise ValueError(f"{name} must be below 1, not {getattr(self, name)}")
        for name in ("working_set", "rescale", "adaptive"):
            checks.flag(getattr(self, name), name)
        for name in ("face_corrections", "max_direct"):
            checks.integer(getattr(self, name), name)

    @classmethod
    def paper(cls, loss: str = "squared") -> Options:
        """Algorithm 1 as printed, with the constants of section 5 for "squared" or "logistic"."""
        plain = cls(
            epsilon=1e-3, working_set=False, rescale=False, adaptive=False, face_corrections=0, max_direct=0
        )
        if loss == "squared":
            return replace(plain, c=0.1, delta=0.7, continuation=0.2)
        if loss == "logistic":
            return replace(plain, c=1e-4, delta=0.5, continuation=0.0)
        raise ValueError(
            f"loss must be 'squared' or 'logistic', which the paper has constants for, not {loss!r}"
        )


Options.__module__ = "tmap_gpu"
