"""The page of coverage grids, which coverage.py updates a row at a time."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from pages import FOLDER, Grid, Page

_OPENING = """\
# Coverage

These grids show how often jidid's 95% intervals hold the true effect, and how often its 5% pretest
rejects when trends are parallel, in simulated studies with [few clusters](../few-clusters.md).
`python scripts/validation/coverage.py` makes them and writes this page. Each study has ten periods,
persistent shocks to each state, and a known effect. A title such as "15,5 / 15" lists the states in
each cohort, and then the control states. A share near 0.95 has a simulation error of about 0.007
from 1,000 draws, and 0.022 from 100.
"""


COVERAGE = Grid(
    "Intervals and tests",
    "Cells, event times and Anderson-Rubin (AR) sets show the mean over the rows, with the "
    "lowest in brackets. The band must hold all event times at once. The size is the largest of "
    "the pretest's three tests. Power is from a fifth as many further draws, in which the "
    "exposed drift.",
    ("Design",),
    ("Draws", "Cells", "Event times", "AR sets", "Band", "Overall", "Pretest size", "Power"),
)
WIDTH = Grid(
    "Widths",
    "A width of 1 is that of an interval that knew the estimate's true spread. The first three "
    "columns compare the mean interval with the estimates' standard deviation. Where a first "
    "stage can come near zero, a few draws decide both of those. The typical widths are "
    "steadier: they compare the median interval with the error that 95% of the estimates stay "
    "within. A blank was not measured.",
    ("Design",),
    ("Cells", "Event times", "Overall", "Typical: cells", "Typical: overall"),
)
QUESTIONS = Grid(
    "Answers to a referee's questions",
    "Each row sets one of jidid's [answers](../robustness.md) beside a plain estimate that "
    "fails or is wider. The plain one is the Anderson-Rubin set beside a sensitivity set, a "
    "split at the median beside a slope, and two-way fixed effects (TWFE) beside an "
    "instrument's moves. Widths are medians, in the units of the effect, which is 1 (1.6 under "
    "changing composition, and 0.3 for a slope). The sensitivity cases put the bias at the edge "
    "of what the bound allows. The efficient rebasing with under ten clusters to a placebo "
    "shows why jidid refuses it.",
    ("Question", "Design"),
    ("Draws", "Plain covers", "Answer covers", "Plain width", "Answer width"),
)
PAGE = Page(FOLDER / "coverage.md", _OPENING, (COVERAGE, WIDTH, QUESTIONS))
