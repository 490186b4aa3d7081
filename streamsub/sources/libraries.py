"""Libraries that users may have, and that we do not require."""

import importlib
import sys
from typing import Any

from streamsub.errors import UsageError


def is_a(data: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the caller has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name, ()))


def require(module: str, extra: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise UsageError(
            f"{what} needs {module}. To install it, run this in your checkout of streamsub: "
            f'pip install ".[{extra}]"'
        ) from None
