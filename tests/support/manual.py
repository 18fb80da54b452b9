"""The pages of the manual, and their snippets."""

import contextlib
import io
import re
import textwrap
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[2]
TUTORIAL = ROOT / "docs" / "tutorial.md"


def snippets(text, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_snippets(name, text):
    """In order, in one namespace."""
    namespace = {"__name__": "__docs__"}
    for number, snippet in enumerate(snippets(text), 1):
        exec(compile(snippet, f"{name}, snippet {number}", "exec"), namespace)


def printed_by(text):
    """What each snippet prints, if anything, with its warnings first."""
    namespace, printed = {"__name__": "__docs__"}, []
    for snippet in snippets(text):
        with (
            warnings.catch_warnings(record=True) as caught,
            contextlib.redirect_stdout(io.StringIO()) as out,
        ):
            warnings.simplefilter("always", UserWarning)
            exec(snippet, namespace)
        said = [textwrap.fill(f"{each.category.__name__}: {each.message}", 90) for each in caught]
        printed.append("\n".join([*said, out.getvalue()]))
    return [each for each in printed if each]
