"""Train a small CNN that predicts the map of mu, through QNPDHGLayer. For many processes, use torchrun."""

from pathlib import Path

from torch_qnfbs.training.config import Config, read_settings
from torch_qnfbs.training.settings import exiting_cleanly, settings_parser


def main() -> None:
    parser = settings_parser(__doc__, Config)
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="go on from the output's checkpoint, if any")
    existing.add_argument("--overwrite", action="store_true", help="start again, and replace that checkpoint")
    flags = vars(parser.parse_args())
    resume, overwrite, path = (flags.pop(name, False) for name in ("resume", "overwrite", "config"))

    from torch_qnfbs.training.loop import train

    with exiting_cleanly(parser.prog, "--resume goes on from the last checkpoint"):
        config = Config(**(read_settings(path) if path else {}) | flags)
        scores = train(config, resume=resume, overwrite=overwrite)
    if scores is not None:
        print(
            f"Held-out PSNR: blurred {scores.blurred:.2f} dB, best scalar mu ({scores.scalar_mu:.2g}) "
            f"{scores.scalar:.2f} dB, learned map {scores.learned:.2f} dB "
            f"({scores.learned - scores.scalar:+.2f} dB). See {Path(config.output) / 'result.png'}"
        )


if __name__ == "__main__":
    main()
