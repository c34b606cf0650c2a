"""The settings of a run that trains a `FilterBank`."""

from dataclasses import dataclass

from ..settings import check_types, setting


@dataclass(frozen=True, kw_only=True)
class PriorConfig:
    images: str = setting("", "a folder of sharp images; scikit-image's samples if empty")
    start: str = setting("", "a bank to go on from: a file, or 'shipped'. Its sizes replace those below")
    least_noise: float = setting(0.003, "the lowest noise level, for images in [0, 1]", 1e-5)
    most_noise: float = setting(0.1, "the highest noise level", 1e-5)
    filters: int = setting(36, "filters on brightness, an even number", 2)
    pools: int = setting(18, "sums of squared responses")
    units: int = setting(18, "hidden units")
    chroma_filters: int = setting(12, "filters on each of the two planes of chroma, an even number", 2)
    chroma_pools: int = setting(6, "further pools for colour")
    chroma_units: int = setting(6, "further hidden units for colour")
    grey_steps: int = setting(2000, "steps of the optimiser for grey pictures", 0)
    colour_steps: int = setting(1000, "steps for colour pictures", 0)
    patch: int = setting(48, "the side of a training patch, a multiple of 16", 16)
    batch: int = setting(6, "patches in one step")
    iterations: int = setting(10, "a patch is restored in this many steps, up to twice as many")
    learning_rate: float = setting(0.006, "the optimiser's largest learning rate", 0)
    seed: int = setting(0, "for the patches, the blurs and the noise", 0)
    save_every: int = setting(500, "steps between saves")
    output: str = setting("runs/prior.npz", "the file for the bank")

    def __post_init__(self) -> None:
        check_types(self)
        if self.least_noise > self.most_noise:
            raise ValueError(f"least_noise, {self.least_noise}, is above most_noise, {self.most_noise}")
        if self.patch % 16:
            raise ValueError(f"patch must be a multiple of 16, not {self.patch}")
        if self.filters % 2 or self.chroma_filters % 2:
            raise ValueError(
                "filters and chroma_filters must be even: half are symmetric, half antisymmetric"
            )
