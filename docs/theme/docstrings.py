"""A Griffe extension that shows the whole public interface in the generated reference."""

import griffe


class PublicInterface(griffe.Extension):
    def on_package(self, *, pkg, **_):
        # These load Lightning on first use, so `__all__` leaves them out.
        learning = pkg["learning"]
        learning.exports += [key.strip("'") for key in learning["_NEED_LIGHTNING"].value.keys]

        modules = [pkg, *(each for each in pkg.members.values() if not each.is_alias)]
        exported = [
            module[str(name)]
            for module in modules
            if module.is_module
            for name in module.exports or ()
        ]
        classes = {
            each.canonical_path: pkg.modules_collection[each.canonical_path]
            for each in exported
            if each.is_class
        }
        for cls in classes.values():
            if any(str(base) == "NamedTuple" for base in cls.bases):
                _add_constructor(cls)
            for base in cls.mro():
                if base.path in classes:
                    break
                _adopt(cls, base)


def _adopt(cls, base):
    """Show in `cls` what it inherits from a base class that has no entry of its own."""
    for name, member in base.members.items():
        if not member.docstring or (name.startswith("_") and name != "__init__"):
            continue
        if name not in cls.members:
            cls.set_member(name, griffe.Alias(name, member))
        elif not cls[name].docstring:
            cls[name].docstring = member.docstring


def _add_constructor(cls):
    """Give a named tuple a signature, so that its fields and their defaults show."""
    fields = [
        griffe.Parameter(name, default=each.value, kind=griffe.ParameterKind.positional_or_keyword)
        for name, each in cls.attributes.items()
        if "property" not in each.labels
    ]
    parameters = griffe.Parameters(griffe.Parameter("self"), *fields)
    cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))
