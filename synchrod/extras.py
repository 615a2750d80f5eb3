"""Optional packages, imported when they are first needed."""

from importlib import import_module
from typing import Any

from synchrod.errors import Failure

_ON_PYPI = {"nats": "nats-py"}


def import_extra(module: str, extra: str) -> Any:
    """Return an optional module, or raise a `Failure` that says how to install it or its `extra`."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        advice = f'pip install {_ON_PYPI.get(package, package)}, or in a clone pip install ".[{extra}]"'
        raise Failure(f"the package {package} is missing: {advice}") from None
    except OSError as error:  # its own shared library is missing
        raise Failure(f"the package {module} cannot be used: {error}") from None
