"""Public homes for classes, and imports of the optional extras."""

import importlib
import sys
from types import ModuleType


class _PublicModule(str):
    """A class's ``__module__``: it reads as the public module, and looks up the defining one.

    pickle writes this text, while `inspect` looks it up in ``sys.modules`` to find the source. A
    plain string could serve only one of the two.
    """

    defining: str

    def __hash__(self) -> int:
        return hash(self.defining)

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.defining)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def publish(module_name: str) -> None:
    """Make the classes in a module's ``__all__`` pickle under that module's name.

    A pickle then names no private module, so private modules can move.
    """
    module = sys.modules[module_name]
    for member in (getattr(module, name) for name in module.__all__):
        if isinstance(member, type) and "._" in member.__module__:
            public, line = _PublicModule(module_name), vars(member).get("__firstlineno__")
            public.defining, member.__module__ = member.__module__, public
            member.__firstlineno__ = line  # type: ignore[attr-defined]  # 3.13 has just reset it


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
