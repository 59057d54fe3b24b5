"""Draws the pictures of docs/gallery.md again: the last still of each case that it links to.

    python scripts/draw-gallery.py DIR

The runs go in DIR. Those that are finished there are not repeated.
"""

import re
import sys
from pathlib import Path

import hpc_coarsen as hc
from hpc_coarsen.analysis.reel import Reel
from hpc_coarsen.analysis.stills import Stills

DOCS = Path(__file__).parents[1] / "docs"

for picture, case in re.findall(r"\((images/gallery/.*?)\)\]\((.*?)\)", (DOCS / "gallery.md").read_text()):
    reel = Reel(hc.run(hc.read_case(DOCS / case), Path(sys.argv[1], Path(case).stem)))
    still = Stills(reel).draw(reel.last)
    still.thumbnail((400, 500))
    still.save(DOCS / picture, quality=82, optimize=True)
