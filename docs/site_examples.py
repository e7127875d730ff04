"""Shows the docstrings' examples as code. Griffe does so only under the heading "Examples"."""

import re

import griffe


class ExampleSections(griffe.Extension):
    """Renames each "Example" section as the docstring is read."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
