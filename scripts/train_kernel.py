"""Train the network that finds kernels, on simulated blurs of a folder of sharp photographs."""

from torch_qnfbs.training.kernel.config import KernelConfig
from torch_qnfbs.training.settings import exiting_cleanly, read_table, settings_parser


def main() -> None:
    parser = settings_parser(__doc__, KernelConfig)
    flags = vars(parser.parse_args())
    path = flags.pop("config", None)

    import torch

    from torch_qnfbs.training.kernel.loop import train_kernel

    torch.set_flush_denormal(True)  # They are many times slower, and the kernels' faint taps make them.
    with exiting_cleanly(parser.prog, "the same command goes on from the last save"):
        config = KernelConfig(**(read_table(path, KernelConfig) if path else {}) | flags)
        train_kernel(config)
    print(f"Copy {config.output}/network.npz to torch_qnfbs/psf/blind, then run scripts/fit_judge.py")


if __name__ == "__main__":
    main()
