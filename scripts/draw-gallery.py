"""Draws the pictures of docs/gallery.md again: the last still of each case that it links to.

    python scripts/draw-gallery.py DIR

The runs go in DIR. Those that are finished there are not repeated.
"""

import re
import sys
from pathlib import Path

import hpc_coarsen as hc
from hpc_coarsen.analysis.figures.frame_sequence import FrameSequence
from hpc_coarsen.analysis.figures.stills import Stills

DOCS = Path(__file__).parents[1] / "docs"

for picture, case in re.findall(r"\((images/gallery/.*?)\)\]\((.*?)\)", (DOCS / "gallery.md").read_text()):
    sequence = FrameSequence(hc.run(hc.read_case(DOCS / case), Path(sys.argv[1], Path(case).stem)).reader)
    still = Stills(sequence).draw(sequence.last)
    still.thumbnail((400, 500))
    still.save(DOCS / picture, quality=82, optimize=True)
