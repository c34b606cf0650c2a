"""`qnfbs psf`."""

from pathlib import Path

from ..pictures.psf_file import write_psf
from ..pictures.values import times
from .arguments import Request
from .console import Console, ProgressBar


def run(request: Request, console: Console) -> bool:
    source, options = Path(request.inputs[0]) if request.inputs else None, request.options
    try:
        with ProgressBar(source.name if source else "psf", shown=not options.quiet) as bar:
            bar.update(0, "finding the blur")
            output, psf = write_psf(source, request.output, options)
    except Exception as error:
        console.failure(error, source)
        return False
    line = "; ".join(filter(None, [f"{output}: {times(psf.shape)} pixels", psf.description]))
    console.result(line, is_notable=psf.is_none)
    return True
