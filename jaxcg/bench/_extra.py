"""The packages of the `bench` extra, imported only when they are used."""

import importlib
from types import ModuleType


def missing(package: str) -> ImportError:
    """The error for a package of the extra that is not installed."""
    return ImportError(
        f"This part of jaxcg.bench needs {package}. Install jaxcg with its `bench` extra: "
        "pip install '.[bench]' in a checkout."
    )


def require(module: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise missing(module.partition(".")[0]) from error
