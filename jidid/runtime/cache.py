"""Compiled kernels on disk."""

import os

import jax

from jidid.errors import InputError


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled kernels on disk, so that later processes start faster.

    This sets JAX's cache options for the whole process, which is why it is not done unasked. The
    default folder is in the user's cache directory.
    """
    if folder is None:
        import platformdirs

        already = jax.config.values["jax_compilation_cache_dir"]
        folder = already or platformdirs.user_cache_path("jidid")
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except OSError as error:
        raise InputError(f"The cache folder cannot be made: {error}. Name another.") from error
    jax.config.update("jax_compilation_cache_dir", os.fspath(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
