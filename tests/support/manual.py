"""The pages of the manual, and their snippets."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def snippets(text):
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_snippets(name, text):
    """In order, in one namespace."""
    namespace = {"__name__": "__docs__"}
    for number, snippet in enumerate(snippets(text), 1):
        exec(compile(snippet, f"{name}, snippet {number}", "exec"), namespace)
