"""Digests of the user's code and what it refers to, which tell whether it has changed."""

import hashlib
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_LIBRARIES = sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _is_installed(item: Any) -> bool:
    file = getattr(sys.modules.get(getattr(item, "__module__", "")), "__file__", "") or ""
    return item.__module__ == "builtins" or file.startswith(_LIBRARIES)


class _Pickler(pickle.Pickler):
    """Writes the user's functions and classes by their contents, where pickle writes a name."""

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, ModuleType):
            return str, (item.__name__,)
        if isinstance(item, CodeType):
            return list, ((item.co_code, item.co_consts, item.co_names),)
        if isinstance(item, frozenset | set):  # their order differs between processes
            return list, (sorted(map(repr, item)),)
        if isinstance(item, np.ndarray) and item.dtype.kind != "O":
            digest = hashlib.sha256(np.ascontiguousarray(item).view(np.uint8).data).digest()
            return list, ((item.shape, item.dtype.str, digest),)
        if isinstance(item, FunctionType):
            own = {} if _is_installed(item) else item.__globals__
            used = [own[name] for name in _names(item.__code__) if name in own]
            cells = [cell.cell_contents for cell in item.__closure__ or ()]
            # As a state, which may refer back to the function.
            return list, (), (item.__code__, item.__defaults__, item.__kwdefaults__, cells, used)
        if isinstance(item, type) and not _is_installed(item):
            members = vars(item).items()
            own = {k: v for k, v in members if callable(v) or not k.startswith(("__", "_abc"))}
            return list, (), (item.__bases__, own)
        if isinstance(item, staticmethod | classmethod | property):
            return list, (), getattr(item, "__func__", None) or getattr(item, "fget", None)
        if not (isinstance(item, type) or _is_installed(type(item))) and hasattr(item, "__dict__"):
            return list, (), (type(item), vars(item))
        return NotImplemented


def fingerprint(item: Any) -> str | None:
    """None if some of it cannot be read, such as a lock or a handle."""
    digest = hashlib.sha256()
    try:
        _Pickler(SimpleNamespace(write=digest.update)).dump(item)
    except Exception:  # an object's own __reduce__ may raise anything
        return None
    return digest.hexdigest()
