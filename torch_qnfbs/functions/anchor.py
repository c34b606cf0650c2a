"""A pull towards a given image, such as a network's output."""

from dataclasses import dataclass

from torch import Tensor

from ..core.tensor_tuples import sample_sum


@dataclass(frozen=True)
class Anchor:
    """`0.5 sum weight (x - image)^2`."""

    image: Tensor
    weight: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return 0.5 * sample_sum(self.weight * (x - self.image).square())

    def gradient(self, x: Tensor) -> Tensor:
        return self.weight * (x - self.image)

    def lipschitz(self) -> Tensor:
        return self.weight.flatten(1).amax(1)
