"""Image deblurring and quasi-Newton splitting methods in PyTorch.

Built on "Inertial Quasi-Newton Methods for Monotone Inclusions" by Shida Wang, Jalal Fadili and Peter Ochs.
"""

import sys

# Names load on first use, from __init__.pyi, so that the command line's help does not wait for torch.
import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


class _BeforeLoading:
    """An exported layer needs its operator. That is defined when torch imports its reader of programs."""

    READER = "torch.export.pt2_archive"

    @classmethod
    def find_spec(cls, name: str, *_: object, **__: object) -> None:
        if name == cls.READER:
            from .nn import custom_operator  # noqa: F401


if _BeforeLoading.READER in sys.modules:
    _BeforeLoading.find_spec(_BeforeLoading.READER)
else:
    sys.meta_path.insert(0, _BeforeLoading)
