"""Importing an optional dependency, or saying how to get it."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        package = "pillow" if top == "PIL" else top
        raise ImportError(
            f"{purpose} needs {package}: pip install {package}, or in a clone of tfgd, "
            f"pip install '.[{extra}]'"
        ) from error
