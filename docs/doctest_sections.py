"""For the API reference: Griffe shows doctests as code only under the heading `Examples:`, in the plural."""

import re
from typing import Any

import griffe


class DoctestSections(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
