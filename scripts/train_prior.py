"""Train a FilterBank, the prior behind regularizer="learned", on a folder of sharp pictures."""

from torch_qnfbs.training.prior.config import PriorConfig
from torch_qnfbs.training.settings import exiting_cleanly, read_table, settings_parser


def main() -> None:
    parser = settings_parser(__doc__, PriorConfig)
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    flags = vars(parser.parse_args())
    overwrite, path = (flags.pop(name, False) for name in ("overwrite", "config"))

    from torch_qnfbs.training.prior.loop import train_prior

    with exiting_cleanly(parser.prog, "--start goes on from the last saved bank"):
        config = PriorConfig(**(read_table(path, PriorConfig) if path else {}) | flags)
        train_prior(config, overwrite=overwrite)
    print(f"Use it as regularizer=qn.FilterBank.load({config.output!r})")


if __name__ == "__main__":
    main()
