"""The examples that open the README and the manual's pages run and solve."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    "README.md",
    *(f"docs/{name}.md" for name in ("index", "modelling", "constraints", "many-solves", "distributed")),
]


@pytest.mark.parametrize("page", PAGES)
def test_first_example(page):
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)[1], names)
    assert all(result.success for result in names.get("path") or [names["result"]])
