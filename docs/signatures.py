"""Give the reference the constructors that Equinox makes from a module's fields."""

import inspect

import equinox as eqx
import griffe


class Constructors(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        made = griffe.dynamic_import(cls.path)
        if "__init__" in cls.members or not issubclass(made, eqx.Module):
            return
        parameters = [
            griffe.Parameter(
                name,
                annotation=getattr(cls.all_members.get(name), "annotation", None),
                kind=griffe.ParameterKind[x.kind.name.lower()],
                default=None if x.default is x.empty else repr(x.default),
            )
            for name, x in inspect.signature(made.__init__).parameters.items()
        ]
        constructor = griffe.Function(
            "__init__", parameters=griffe.Parameters(*parameters)
        )
        cls.set_member("__init__", constructor)
