"""Python's garbage collector, which would spend a sixth of an import searching new modules."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused() -> Iterator[None]:
    """For a block that makes many objects which last. The user's own settings are left alone."""
    if not gc.isenabled() or gc.get_freeze_count():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        # These two calls move every object to the oldest generation, without searching any.
        gc.freeze()
        gc.unfreeze()
        gc.enable()
