"""Networks with running statistics for the 6×6 test images, as a user would write them."""

import torch
from torch import nn


class Normalized(nn.Sequential):
    """BatchNorm with and without momentum, InstanceNorm with statistics, and BatchNorm in evaluation mode."""

    def __init__(self):
        torch.manual_seed(5)
        frozen = nn.BatchNorm1d(8).requires_grad_(False).eval()
        frozen.running_mean.normal_()
        images = [nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Tanh(), nn.Conv2d(2, 2, 1)]
        images += [nn.InstanceNorm2d(2, eps=0.1, affine=True, track_running_stats=True), nn.Flatten()]
        super().__init__(
            *images, nn.Linear(32, 8), nn.BatchNorm1d(8, momentum=None), frozen, nn.Tanh(), nn.Linear(8, 3)
        )
