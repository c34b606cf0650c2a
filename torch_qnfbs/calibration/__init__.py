"""The one stage that looks at a picture. What comes after it only reads the numbers that it finds.

`stage.py` serves a batch that is solved in one piece, in tensor arithmetic. `survey.py` runs the same steps
on windows of a picture of any size, and gives plain `Measures` that tiles and other frames can share.
"""

from .automatic import Weight
from .measures import Measures
from .survey import measure_series

__all__ = ["Measures", "Weight", "measure_series"]
