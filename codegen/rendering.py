"""This module fills in the C templates."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jinja2

from rheoforge import templates


def render(template: str, **values: Any) -> str:
    """Return the text of a template, given its path under templates/ and its values.

    A template may include others from its own folder.
    """
    path = Path(templates.__path__[0], template)
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(path.parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template(path.name).render(**values)
