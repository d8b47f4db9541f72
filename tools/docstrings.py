"""What mkdocstrings would miss in jaxevo's live objects, as an extension of its reader, griffe."""

import inspect
import re

import griffe

RECORDS = "Cell", "History", "Result", "Status"
EXAMPLE = re.compile(r"^>>> .*?(?=\n\n|\Z)", re.MULTILINE | re.DOTALL)
FIELD = re.compile(r"^    (\w+(?:: | = \d).*)$", re.MULTILINE)


def shown(default: object) -> str:
    return re.sub(r"<function (\w+) at \w+>", r"\1", repr(default)).replace("functools.", "")


class LiveObjects(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """An example is a bare doctest, which Markdown would take for a quotation."""
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_function_instance(
        self, *, node: griffe.ObjectNode, func: griffe.Function, **_: object
    ) -> None:
        """griffe looks behind decorators, but `minimize` gets its arguments from one."""
        own = getattr(node.parent.obj, node.name, None)
        if not inspect.isfunction(own):
            return
        func.parameters = griffe.Parameters(
            *(
                griffe.Parameter(
                    each.name,
                    kind=griffe.ParameterKind[each.kind.name.lower()],
                    default=None if each.default is each.empty else shown(each.default),
                )
                for each in inspect.signature(own).parameters.values()
            )
        )

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        """A value has only the docstring of its type."""
        if "property" not in attr.labels:
            attr.docstring = None

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        """A record's fields are described by the comments beside them."""
        if cls.docstring and cls.name in RECORDS:
            body = "\n".join(cls.lines).split('"""')[2]
            fields = "\n".join(FIELD.findall(body))
            cls.docstring.value += f"\n\n```python\n{fields}\n```"
