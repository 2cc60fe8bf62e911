"""The examples in the README and the docs run."""

import re
import tomllib
from pathlib import Path

import pytest
from helpers import run, words

ROOT = Path(__file__).parent.parent


def examples(language):
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))):
        blocks = re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
        yield from (pytest.param(code, id=f"{page.stem}-{i}") for i, code in enumerate(blocks))


@pytest.mark.parametrize("code", list(examples("toml")))
def test_spec(code):
    assert set(words(run(tomllib.loads(code)))) == {"ok"}


@pytest.mark.parametrize("code", list(examples("python")))
def test_python(code):
    names = {}
    exec(code, names)
    assert set(words(names["data"])) == {"ok"}
