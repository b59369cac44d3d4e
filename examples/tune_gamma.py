"""Tune gamma by the gradient of the held-out error, which flows back through the LASSO.

Needs one extra: pip install ".[torch]"
"""

import argparse

import torch

from tmap_gpu.torch import lasso

argparse.ArgumentParser(description=__doc__).parse_args()

torch.manual_seed(0)
X = torch.randn(400, 500, dtype=torch.float64)
y = X[:, :10].sum(dim=1) + torch.randn(400)
training, held_out = slice(200), slice(200, None)


def error(gamma: torch.Tensor) -> torch.Tensor:
    x = lasso(X[training], y[training], gamma)
    return (X[held_out] @ x - y[held_out]).square().mean()


# A logarithm keeps gamma positive. It starts below gamma_max, beyond which the gradient is zero.
log_gamma = torch.tensor(150.0, dtype=torch.float64).log().requires_grad_()
optimiser = torch.optim.Rprop([log_gamma], lr=0.3)
for step in range(20):
    optimiser.zero_grad()
    (loss := error(log_gamma.exp())).backward()
    if step % 4 == 0:
        print(f"step {step:2}: gamma {log_gamma.exp():6.2f}, held-out error {loss:.4f}")
    optimiser.step()

print(f"By its gradient: gamma {log_gamma.exp():.2f}, error {error(log_gamma.exp()):.4f}")
best = min(torch.logspace(0, 2.2, 100, dtype=torch.float64), key=error)
print(f"On a grid of 100: gamma {best:.2f}, error {error(best):.4f}")
