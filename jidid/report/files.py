"""Writing a file whole, or not at all, and the libraries that some kinds of file need."""

from __future__ import annotations

import importlib
import os
import secrets
from pathlib import Path

from jidid.errors import InputError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Readers see the old file or the new one, and never a part of either."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Choose another path."
        ) from error
    finally:
        if draft.parent.is_dir():
            draft.unlink(missing_ok=True)


def require_office(format: str) -> None:
    module, program = {"docx": ("docx", "Word"), "xlsx": ("openpyxl", "Excel")}[format]
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Writing a file for {program} needs a library that is not installed.",
            advice='Install it with: pip install "jidid[office]"',
        ) from error
