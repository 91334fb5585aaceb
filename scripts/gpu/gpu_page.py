"""The page of what was counted and compiled for a GPU."""

from importlib.metadata import version

from pages import FOLDER, Grid, Page

_OPENING = """\
# Counts for a GPU

**Nothing on this page was run or timed on a GPU.** The first grid counts what would cross to a
[device](../scale.md#devices) and back, by running jidid on a CPU with a GPU's sizes of work. The
second comes from compiling for an NVIDIA A100, which JAX {jax} can do without one.
"""

TRAFFIC = Grid(
    "What crosses over",
    "`python scripts/gpu/count_traffic.py --write` makes this grid. Sizes are in MB. The columns "
    "are those that the fit uses, at eight bytes to a value, and held is what stays on the device "
    "afterwards. The host's share is the time outside the device's calls, over that of the whole "
    "work on the same CPU with its own sizes. Freeing the device's arrays counts as its own time.",
    ("Work",),
    ("Columns", "Sent", "Returned", "Held", "Calls", "Host's share"),
)
KERNELS = Grid(
    "Compiled for an A100",
    "`python scripts/gpu/compile_for_a100.py --write` makes this grid, from panels of 8,000 units. "
    "A kernel is one compiled routine. One that comes in several sizes is shown in its first. "
    "Launches are the steps in its code, with a loop's counted once, and traffic adds up "
    "the arrays that they take and give. Sizes are in MB.",
    ("Kernel",),
    ("Memory", "Launches", "Traffic"),
)


def page() -> Page:
    return Page(FOLDER / "gpu.md", _OPENING.format(jax=version("jax")), (TRAFFIC, KERNELS))
