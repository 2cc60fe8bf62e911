"""Everything public has a docstring that names its arguments, and an example that runs."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
from helpers import run
from serving import Service

import sweepax
from sweepax.service.client import Job

SPEC = """
model.name = "logistic"
sweep.r = [2, 2.5]
analysis = { kind = "final", t_end = 100 }
"""
PUBLIC = {name: getattr(sweepax, name) for name in sweepax.__all__} | {"Job": Job}
PUBLIC |= {
    f"{owner.__name__}.{name}": method
    for owner in (sweepax.Client, Job)
    for name, method in vars(owner).items()
    if not name.startswith("_")
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service")) as started:
        yield started


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"InputError", "Job"}))
def test_every_argument_is_described(name):
    for argument in inspect.signature(PUBLIC[name]).parameters.keys() - {"self", "tables"}:
        assert re.search(rf"\b{argument}[:`]", PUBLIC[name].__doc__), argument


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("logistic.toml").write_text(SPEC, encoding="utf-8")
    text, names = PUBLIC[name].__doc__, {"sweepax": sweepax}
    if "logistic.zarr" in text:
        run("logistic.toml", "logistic.zarr")
    if name.startswith(("Client", "Job")):
        service = request.getfixturevalue("service")
        names |= {"url": service.url, "client": service.client}
        if re.search(r"\bjob\.", text) and "job = " not in text:
            names["job"] = service.client.submit("logistic.toml")
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted
    assert not failed
