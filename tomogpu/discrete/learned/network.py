"""The U-Net that turns an image and its data step into the odds of each label."""

from itertools import pairwise

from tomogpu.discrete.learned.tensors import torch

nn, functional = torch.nn, torch.nn.functional
# The channels at each scale, from half the frame's width down: about 0.3 million weights.
_WIDTHS = (24, 40, 64, 64)
# It sees each material's share, and so many other images.
_OTHERS = 6
# The odds must grow large within a few thousand steps.
_GAIN = 3.0


def _convolution(channels: int, out: int) -> torch.nn.Module:
    return nn.Conv2d(channels, out, 3, padding=1)


class Network(torch.nn.Module):
    """For `count` labels. It works on blocks of 2 by 2 voxels, which takes a quarter of the time."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.first = _convolution(4 * (_OTHERS + count - 2), _WIDTHS[0])
        self.last = _convolution(_WIDTHS[0], 4 * (count - 1))
        self.before = nn.ModuleList(nn.Sequential(_convolution(n, n), nn.ReLU(), _convolution(n, n)) for n in _WIDTHS)
        self.after = nn.ModuleList(nn.Sequential(nn.ReLU(), _convolution(n, n)) for n in _WIDTHS[:-1])
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, 2) for a, b in pairwise(_WIDTHS))
        self.up = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairwise(_WIDTHS))

    def forward(self, seen: torch.Tensor) -> torch.Tensor:
        """Return the logarithm of each label's probability, ``(image, label, y, x)``."""
        x = self.first(functional.pixel_unshuffle(seen, 2).contiguous(memory_format=torch.channels_last))
        passed = []
        for before, down in zip(self.before, self.down, strict=False):
            passed.append(x + before(x))
            x = down(passed[-1])
        x = x + self.before[-1](x)
        for skipped, up, after in zip(passed[::-1], self.up[::-1], self.after[::-1], strict=True):
            x = skipped + functional.interpolate(up(x), scale_factor=2.0)
            x = x + after(x)
        odds = _GAIN * functional.pixel_shuffle(self.last(x).contiguous(), 2)
        return torch.cat([torch.zeros_like(odds[:, :1]), odds], 1).log_softmax(1)
