"""Public homes for classes, and imports of the optional extras."""

import importlib
import sys
from types import ModuleType


def publish(module_name: str) -> None:
    """Make the classes in a module's ``__all__`` pickle under that module's name.

    A pickle then names no private module, so private modules can move.
    """
    module = sys.modules[module_name]
    for name in module.__all__:
        member = getattr(module, name)
        if isinstance(member, type) and "._" in member.__module__:
            member.__module__ = module_name


def import_extra(module_name: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module_name)
    except ImportError as error:
        package = module_name.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which is not installed. Run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of skrr.'
        ) from error
