"""A Griffe extension that makes the API page show `Example:` sections as code.

Griffe recognises doctests only under the heading `Examples:`. It passes any other section on as
Markdown, where `>>>` starts a quotation.
"""

import re

import griffe


class ExampleSections(griffe.Extension):
    """Renames the heading in each docstring as it is loaded."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
