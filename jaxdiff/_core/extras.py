"""Libraries that are imported only when used."""

import importlib
from collections.abc import Callable
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from the extra {extra!r}. Install "
            f'it with: pip install "jaxdiff[{extra}]"'
        ) from error


def on_demand(namespace: dict[str, Any], **homes: str) -> tuple[Callable, Callable]:
    """A package's `__getattr__` and `__dir__`, for names to import when first used."""
    package = namespace["__name__"]

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name], package), name)

    return find, lambda: sorted({*namespace, *homes})
