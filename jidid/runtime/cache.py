"""Compiled kernels on disk. Whatever goes wrong here, the kernel is compiled again."""

import hashlib
import itertools
import os
import pickle
import platform
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jidid.errors import InputError
from jidid.runtime import loaded

MOST_BYTES = 2**28
# Any other setting is part of the key, so that one which JAX adds later cannot spoil the cache.
_IDLE_SETTINGS = re.compile("log_|logging|explain_|traceback|cache|pprint|default_device")


def fetch(description: str, device: Any, build: Callable[[], Any]) -> Any:
    """The executable that an earlier process stored, or else the one that `build` makes."""
    from jax.experimental import serialize_executable

    path = None
    with suppress(Exception):
        if (folder := _folder()) and (code_digest := loaded.digest()):
            key = repr((description, code_digest, _machine(device))).encode()
            path = folder / f"{hashlib.sha256(key).hexdigest()}.kernel"
            code, inputs, outputs = pickle.loads(_read(path))
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, device.client, [device]
            )
    executable = build()
    if path is not None:
        with suppress(Exception):
            _write(path, pickle.dumps(serialize_executable.serialize(executable)))
            _prune(path.parent)
    return executable


def _folder() -> Path | None:
    # An executable that JAX has loaded from its own cache cannot be stored again.
    elsewhere = jax.config.values["jax_compilation_cache_dir"] or jax.distributed.is_initialized()
    if elsewhere or os.environ.get("JIDID_NO_CACHE", "0") not in ("", "0"):
        return None
    import platformdirs

    chosen = os.environ.get("JIDID_CACHE_DIR")
    parent = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jidid")
    parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    (folder := parent / "kernels").mkdir(mode=0o700, exist_ok=True)
    return folder if _is_private(parent.stat()) and _is_private(folder.stat()) else None


def _is_private(status: os.stat_result) -> bool:
    """An entry is code, so no one else may have been able to write it."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def _machine(device: Any) -> tuple[Any, ...]:
    import jaxlib

    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    back_end = device.platform, device.client.platform_version, device.device_kind, device.id
    settings = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not _IDLE_SETTINGS.search(name)
    )
    return versions, back_end, settings, os.environ.get("XLA_FLAGS"), _processor()


@cache
def _processor() -> str:
    """The nodes of a cluster share a home folder, and not always an instruction set."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        first = itertools.takewhile(str.strip, lines)
        if found := [
            line
            for line in first
            if line.startswith(("flags", "Features", "model", "CPU implementer", "CPU part"))
        ]:
            return "".join([platform.machine(), *found])
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        private, checksum, content = (
            _is_private(os.fstat(file.fileno())),
            file.read(32),
            file.read(),
        )
    if not private or checksum != _checksum(path, content):
        raise OSError(f"{path} cannot be trusted.")
    with suppress(OSError):
        path.touch()
    return content


def _write(path: Path, content: bytes) -> None:
    descriptor, draft = tempfile.mkstemp(".kernel", ".draft", path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(_checksum(path, content) + content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _prune(folder: Path) -> None:
    """Remove the entries that have gone unused for longest."""
    entries = [
        (entry.stat(), entry.path) for entry in os.scandir(folder) if entry.name.endswith(".kernel")
    ]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            Path(path).unlink(missing_ok=True)


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Use JAX's own cache of compiled code, in place of jidid's.

    It also keeps learners and users' estimands, with their constants, and it sets JAX's options for
    the whole process. The default folder is in the user's cache directory.
    """
    if folder is None:
        import platformdirs

        already = jax.config.values["jax_compilation_cache_dir"]
        folder = already or platformdirs.user_cache_path("jidid")
    folder = os.path.expanduser(folder)
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except OSError as error:
        raise InputError(f"The cache folder cannot be made: {error}. Name another.") from error
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
