"""Reconstruct within an acquisition loop. Replace `camera` by your detector's frames."""

import numpy as np

import tomogpu as tg

beam = tg.ConeBeam(np.arange(60) * np.pi / 30, (48, 48), source_axis=200, source_detector=300, pixel_size=1.5)
A = tg.Projector(beam)
OPEN_BEAM = 20_000


def camera():
    """Yield each view's index and its counts."""
    paths = 0.03 * A.forward(tg.simulate.phantom("block", A.grid))
    yield from enumerate(np.random.default_rng(0).poisson(OPEN_BEAM * np.exp(-paths)))


live = tg.LiveReconstruction(A, flats=OPEN_BEAM)
for view, counts in camera():
    live.push(view, counts)
    if view % 20 == 19:
        top, front, side = live.slices()  # for your display
        print(f"{view + 1} views: the middle slice has a mean of {top.mean():.4f}")

volume = live.result()
found = live.result(tg.segment, levels=2, iterations=10)
print(f"The volume is {volume.shape}, and its material attenuates by {found.levels[1]:.3f}")
