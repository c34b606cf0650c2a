"""`qnfbs deblur` as a script: python scripts/deblur.py photo.png --kernel psf.png -o sharp.png"""

import sys

from torch_qnfbs.cli import main

if __name__ == "__main__":
    if sys.argv[1:2] != ["deblur"]:
        sys.argv.insert(1, "deblur")
    sys.exit(main())
