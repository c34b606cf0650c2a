"""Image deblurring and quasi-Newton splitting methods in PyTorch.

Built on "Inertial Quasi-Newton Methods for Monotone Inclusions" by Shida Wang, Jalal Fadili and Peter Ochs.
"""

# Names load on first use, from __init__.pyi, so that the command line's help does not wait for torch.
import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
