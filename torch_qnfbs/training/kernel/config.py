"""The settings of a run that trains the `KernelNetwork`."""

from dataclasses import dataclass

from ..settings import check_types, setting


@dataclass(frozen=True, kw_only=True)
class KernelConfig:
    images: str = setting("", "a folder of sharp photographs")
    start: str = setting("", "a network.npz to start from, in place of random weights")
    minutes: float = setting(80.0, "the length of the whole run, over which the learning rate falls to 0", 0)
    learning_rate: float = setting(0.001, "the optimiser's largest learning rate", 0)
    batches: int = setting(1, "a step's examples, in batches of 20")
    views: int = setting(4, "how often an example is seen, on average")
    pool: int = setting(8, "fresh batches that wait to be seen again")
    drawings: int = setting(40, "drawn scenes of each kind, for each worker")
    workers: int = setting(0, "processes that simulate examples beside the training", 0)
    device: str = setting("auto", "auto, cpu, cuda or cuda:N")
    refresh_every: int = setting(10, "steps between the optimiser's eigendecompositions")
    bfloat16: bool = setting(False, "convolve in bfloat16, which is faster on a device that has it")
    seed: int = setting(0, "for the weights, the scenes, the blurs and the noise", 0)
    save_every: int = setting(250, "steps between saves")
    output: str = setting("runs/kernel", "the folder for checkpoint.pt and network.npz; a run there goes on")

    def __post_init__(self) -> None:
        check_types(self)
