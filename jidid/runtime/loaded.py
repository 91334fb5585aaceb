"""The package's code as this process loaded it, which keys the kernels on disk.

The files cannot say. An upgrade may replace them while a process runs, and Python runs old
bytecode if a new source file has the old one's size and time.
"""

import hashlib
import marshal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import CodeType
from typing import Any

_loaders: dict[str, Any] = {}


class _Loader(SourceFileLoader):
    """Python's own loader, which here keeps the code that it hands over to be run."""

    code: CodeType | None = None

    def get_code(self, fullname: str) -> CodeType | None:
        code = super().get_code(fullname)
        if self.code is None:
            self.code = code
        return code


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: Any = None
    ) -> ModuleSpec | None:
        if not name.startswith("jidid."):
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is not None and type(spec.loader) is SourceFileLoader:
            spec.loader = _Loader(name, spec.loader.path)
        return spec


@contextmanager
def recording() -> Iterator[None]:
    """Keep the code of the package's modules that are imported in this block."""
    before, finder = set(sys.modules), _Finder()
    # Other import hooks keep their turn. What they load is not known, and so has no digest.
    last = sys.meta_path.index(PathFinder) if PathFinder in sys.meta_path else len(sys.meta_path)
    sys.meta_path.insert(last, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
    for name in set(sys.modules) - before:
        if name.startswith("jidid."):
            _loaders[name] = _loader_of(name)


def is_recorded(module: str) -> bool:
    return module in _loaders


def digest() -> str:
    """Of the recorded code; empty if a module was loaded another way, or has been reloaded."""
    known = all(
        isinstance(loader, _Loader) and _loader_of(name) is loader
        for name, loader in _loaders.items()
    )
    return _digest() if _loaders and known else ""


def _loader_of(name: str) -> Any:
    return getattr(getattr(sys.modules.get(name), "__spec__", None), "loader", None)


@cache
def _digest() -> str:
    whole = hashlib.sha256()
    for name in sorted(_loaders):
        # Later versions of this format also record which objects happen to be shared.
        whole.update(marshal.dumps((name, _meaning(_loaders[name].code)), 2))
    return whole.hexdigest()


def _meaning(constant: Any) -> Any:
    """What decides how code runs, in a form that is the same in every process."""
    if isinstance(constant, frozenset):
        return sorted(map(repr, constant))
    if isinstance(constant, slice | tuple):
        return [repr(constant)]
    if not isinstance(constant, CodeType):
        return constant
    code = constant
    signature = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags
    names = code.co_name, code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    return code.co_code, code.co_exceptiontable, signature, names, [*map(_meaning, code.co_consts)]
