"""Train a small network to clean up FBP from 12 views. The loss is on other views, so it needs no true image."""

import numpy as np
import torch

import tomogpu as tg
import tomogpu.torch

torch.manual_seed(0)
A = tg.Projector(tg.ParallelBeam(np.arange(36) * np.pi / 36, 48))
few = A.subset(slice(0, None, 3))
y = torch.tensor(np.stack([A(tg.simulate.phantom("blob", A.grid, seed=seed)) for seed in range(8)]))[:, None]

# A filter on the views before FBP, and two layers on the image after it: gradients pass through both projections.
before = torch.nn.Conv2d(1, 1, (1, 5), padding="same", bias=False)
torch.nn.init.dirac_(before.weight)
after = torch.nn.Sequential(torch.nn.Conv2d(1, 8, 5, padding=2), torch.nn.ReLU(), torch.nn.Conv2d(8, 1, 5, padding=2))
optimizer, losses = torch.optim.Adam([*before.parameters(), *after.parameters()], 1e-2), []

for _ in range(150):
    start = tomogpu.torch.fbp(few, before(y[:, :, ::3]))
    x = start + after(start)
    loss = torch.nn.functional.mse_loss(tomogpu.torch.forward(A, x), y)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())

print(f"The volume is {tuple(x.shape[2:])}. The loss fell from {losses[0]:.3g} to {losses[-1]:.3g}.")
assert losses[-1] < losses[0] / 3
