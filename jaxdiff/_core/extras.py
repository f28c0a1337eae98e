"""Libraries that are imported only when used."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from the extra {extra!r}. Install "
            f'it with: pip install "jaxdiff[{extra}]"'
        ) from error
