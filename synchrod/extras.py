"""Optional packages, imported when they are first needed."""

from importlib import import_module
from typing import Any

from synchrod.errors import Failure


def import_extra(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise Failure(
            f'the package {module} is missing; install synchrod with its extra: pip install ".[{extra}]"'
        ) from None
    except OSError as error:  # its own shared library is missing
        raise Failure(f"the package {module} cannot be used: {error}") from None
