"""A progress bar for long runs in a terminal or a notebook."""

import sys
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """The items, with a bar on standard error once two seconds have passed."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched:
        return items
    from tqdm import tqdm

    return tqdm(items, description, total, delay=2, leave=False)
