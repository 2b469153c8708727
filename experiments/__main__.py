"""Redraw the four papers: python -m experiments [FOLDER]."""

import sys
from pathlib import Path

from . import blythe_castillo_chavez, dushoff, si_paper, sir_paper

folder = Path(sys.argv[1] if sys.argv[1:] else "out/experiments")
for paper in (si_paper, sir_paper, blythe_castillo_chavez, dushoff):
    print(paper.__name__, file=sys.stderr)
    paper.main(folder)
