from .functions import Box as Box
from .functions import L2Ball as L2Ball
from .functions import TotalVariation as TotalVariation
from .imaging.restore import Restoration as Restoration
from .imaging.restore import deblur as deblur
from .imaging.restore import denoise as denoise
from .operators import Blur as Blur
from .operators import Gradient as Gradient
from .operators import LinearMap as LinearMap
from .operators import LinearOperator as LinearOperator
from .solvers import ConvergenceWarning as ConvergenceWarning
from .solvers import Progress as Progress
from .solvers import Solution as Solution
from .solvers import Status as Status

__version__: str
from .nn.layer import QNPDHGLayer as QNPDHGLayer
