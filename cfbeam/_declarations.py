"""The one rule by which a module earns a shortcut, and loses it.

A class declares a fact about some of its methods, as an attribute or as a method. The declaration is withdrawn when
a subclass overrides one of those methods without restating it, or when the module has hooks on its `forward`.
"""

from typing import NamedTuple

from torch import nn

from cfbeam._numerics.private import has_hooks


class Fact(NamedTuple):
    """Something that a module can declare.

    Attributes:
        name: the attribute or method that declares it.
        describes: the methods that it is a statement about.
    """

    name: str
    describes: tuple[str, ...]

    def holds(self, module: nn.Module) -> bool:
        """Whether `module` declares this fact, and nothing has withdrawn it."""
        return self.is_stated(module) and self.withdrawal(module) is None

    def is_stated(self, module: nn.Module) -> bool:
        """Whether `module` has the declaration, be it withdrawn or not."""
        return bool(getattr(module, self.name, False))

    def withdrawal(self, module: nn.Module) -> str | None:
        """What has withdrawn the declaration, as in "overrides forward"; or None."""
        if not self.is_stated(module):
            return None
        if "forward" in self.describes and has_hooks(module):
            return "has a hook"
        for newer in (module, *self._classes_since_declaration(module)):
            for method in self.describes:
                if method in vars(newer):
                    return f"overrides {method}"
        return None

    def objection(self, module: nn.Module) -> str | None:
        """A clause that says why the fact does not hold, and names what to declare; or None if it holds."""
        if self.holds(module):
            return None
        if has_hooks(module):
            return f"{name_of(module)} has a hook"
        if self.is_stated(module):
            return f"{name_of(module)} {self.withdrawal(module)}, which withdraws {self.name}"
        return f"{name_of(module)} does not declare {self.name}"

    def _classes_since_declaration(self, module: nn.Module) -> tuple[type, ...]:
        """The classes that come before the declaring one. What only the instance states counts as its own class's."""
        classes = type(module).__mro__
        for place, kind in enumerate(classes):
            if self.name in vars(kind):
                return classes[:place] if vars(kind)[self.name] else ()
        return ()


class Adapter(nn.Module):
    """Gives a user's `module` the form that a stage calls."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module


def as_written(module: nn.Module) -> nn.Module:
    """The module as its author wrote it, without an adapter."""
    return module.module if isinstance(module, Adapter) else module


def name_of(module: nn.Module) -> str:
    return type(as_written(module)).__name__
