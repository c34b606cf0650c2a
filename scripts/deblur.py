"""`qnfbs deblur` as a script: python scripts/deblur.py photo.png --kernel psf.png -o sharp.png"""

import sys

from torch_qnfbs.cli import main

if __name__ == "__main__":
    arguments = sys.argv[1:]
    sys.exit(main(arguments if arguments[:1] == ["deblur"] else ["deblur", *arguments]))
