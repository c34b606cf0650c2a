"""What a value of `kernel=` names: a file, a shape with its numbers, or a way to find the kernel."""

import os
from collections.abc import Sequence
from pathlib import Path

OPEN_SHAPES = {"disk": "disk", "motion": "motion", "gaussian": "gaussian", "shake": "free"}
"""Each word, and the estimator's name for that kind of blur."""
POINTS = ("beads", "stars")
WAYS = ("auto", *OPEN_SHAPES, *POINTS, "optics")


def way_of(sources: Sequence[object] | None) -> str | None:
    """How the kernel is to be found, or None if it is given. A file of such a name is still a file."""
    words = [word for word in sources or ["auto"] if isinstance(word, str)]
    ways = [word.lower() for word in words if word.lower() in WAYS and not os.path.isfile(word)]
    if ways and len(sources or ()) > 1:
        raise ValueError(f"`kernel={ways[0]!r}` is for all channels, so it takes no other `kernel=`")
    return ways[0] if ways else None


def file_of(source: object) -> Path | None:
    from ..io.kernel import kernel_file

    return kernel_file(source) if isinstance(source, str) and not way_of([source]) else None
