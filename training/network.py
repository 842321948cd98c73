"""The U-Net in PyTorch, its optimiser, and its export."""

import copy
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from rpca_cli.kernels.convolution import WEIGHT_BITS
from rpca_cli.kernels.foreground import NETWORK_INPUTS


def _layer(before: int, after: int, side: int = 3, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(before, after, side, stride, (side - 1) // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(after), nn.ReLU(inplace=True))


class UNet(nn.Module):
    """From each block's inputs to its four pixels' log odds. Most weights work on few blocks."""

    def __init__(self) -> None:
        super().__init__()
        self.mix = _layer(NETWORK_INPUTS, 24, 1)
        self.down = nn.ModuleList(
            [
                nn.Sequential(_layer(24, 32, 2, 2), _layer(32, 32)),
                nn.Sequential(_layer(32, 32, 3, 2), _layer(32, 32)),
                nn.Sequential(_layer(32, 48, 3, 2), _layer(48, 48)),
                nn.Sequential(_layer(48, 64, 3, 2), _layer(64, 64)),
            ]
        )
        self.narrow = nn.ModuleList(
            nn.Conv2d(*n, 1) for n in ((64, 48), (48, 32), (32, 32), (16, 24))
        )
        self.up = nn.ModuleList([_layer(48, 48), _layer(32, 32), _layer(32, 16), _layer(24, 16, 1)])
        self.head = nn.Conv2d(16, 4, 3, padding=1)

    def forward(self, inputs: Tensor) -> Tensor:
        levels = [self.mix(inputs)]
        for layer in self.down:
            levels.append(layer(levels[-1]))
        found = levels.pop()
        for narrow, layer in zip(self.narrow, self.up, strict=True):
            found = layer(levels.pop() + nn.functional.interpolate(narrow(found), scale_factor=2.0))
        return self.head(found)


class Muon(torch.optim.Optimizer):
    """Momentum with orthogonalised steps (Jordan et al. 2024).

    PyTorch's own takes no convolutions, and works in bfloat16, which most CPUs only emulate.
    """

    def __init__(self, weights: list[nn.Parameter], lr: float, decay: float) -> None:
        super().__init__(weights, {"lr": lr, "decay": decay})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for weight in group["params"]:
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 0.08)
                step = weight.grad.lerp(momentum, 0.92).reshape(len(weight), -1)
                step = step / (step.norm() + 1e-7)
                for _ in range(5):
                    gram = step @ step.T
                    mixing = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
                    step = torch.addmm(step, mixing, step, beta=3.4445)
                weight.mul_(1 - group["lr"] * group["decay"])
                weight.sub_(step.view(weight.shape), alpha=group["lr"])


def export(network: UNet, path: Path) -> None:
    """The convolutions in the order in which they are applied, each with its batch norm in it."""
    network = copy.deepcopy(network).eval()
    rising = (layer for pair in zip(network.narrow, network.up, strict=True) for layer in pair)
    layers = network.mix, *(each for pair in network.down for each in pair), *rising, network.head
    arrays = {}
    for number, layer in enumerate(layers):
        plain = layer if isinstance(layer, nn.Conv2d) else nn.utils.fuse_conv_bn_eval(*layer[:2])
        if plain.weight.abs().max() >= 2 ** (15 - WEIGHT_BITS):
            raise OverflowError(f"Layer {number} has a weight too large for 16 bits.")
        for name, values in (("weights", plain.weight), ("bias", plain.bias)):
            arrays[f"{name}_{number}"] = values.detach().contiguous().numpy()
    np.savez(path, **arrays)
