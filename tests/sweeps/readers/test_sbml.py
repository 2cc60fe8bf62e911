"""SBML and Antimony files of our own, against closed forms."""

import sys
import tomllib

import antimony
import libsbml
import numpy as np
import pytest
from helpers import analysed, run, words
from numpy.testing import assert_allclose

from sweepax.errors import InputError
from sweepax.models.printing import model_as_toml
from sweepax.readers.sbml.files import submodel_files
from sweepax.running.plan import make_plan
from sweepax.spec.files import beside
from sweepax.spec.loading import load

DECAY = "model decay()\n  species A = 2\n  J: A -> ; k*A\n  k = 1\nend\n"
OUTER = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"
      xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true">
  <model id="outer">
    <comp:listOfSubmodels><comp:submodel comp:id="one" comp:modelRef="part"/></comp:listOfSubmodels>
  </model>
  <comp:listOfExternalModelDefinitions>
    <comp:externalModelDefinition comp:id="part" comp:source="{}" comp:modelRef="decay"/>
  </comp:listOfExternalModelDefinitions>
</sbml>
"""


def as_sbml(text, level=(3, 1), change=lambda model: None):
    antimony.clearPreviousLoads()
    assert antimony.loadAntimonyString(text) >= 0
    document = libsbml.readSBMLFromString(antimony.getSBMLString(antimony.getMainModuleName()))
    assert document.setLevelAndVersion(*level, False)
    change(document.getModel())
    return libsbml.writeSBMLToString(document)


@pytest.fixture
def spec(tmp_path):
    def written(text, name="m.ant", sweep=None, t_end=2, **model):
        (tmp_path / name).write_text(text, encoding="utf-8")
        model["file"] = tmp_path / name
        return analysed(model, "trajectory", sweep, {"rtol": 1e-9}, t_end=t_end, samples=5)

    return written


@pytest.mark.parametrize("level", [(1, 2), (2, 4), (3, 2)])
def test_a_species_is_its_concentration_and_a_local_parameter_is_swept(spec, level):
    def localised(model):
        law = model.getReaction("J").getKineticLaw()
        own = law.createLocalParameter() if level[0] == 3 else law.createParameter()
        own.setId("k"), own.setValue(3)

    text = "compartment V = 4; species A in V = 2, B in V = 0; J: A -> 2 B; k*A; k = 100"
    text = as_sbml(text, level, localised)
    data = run(spec(text, "m.xml", {"J_k": [1, 3]}, outputs={"flux": "J"}))
    left = np.exp(-data.J_k * data.time / 4)
    assert_allclose(
        [data.A, data.B, data.flux],
        [2 * left, 4 - 4 * left, 2 * left * data.J_k.values[:, None]],
        atol=1e-7,
    )


def test_amounts_are_kept_as_a_compartment_grows_and_divides(spec):
    text = """compartment V = 1; V' = 1; species A in V = 6, $B in V = 3
        substanceOnly species N in V; N = 0; J: -> N; 2
        seen := rateOf(A); at time >= 1.25: V = V/2"""
    data = run(spec(text, sweep={"A_init": [6, 12]}))
    size = np.where(data.time < 1.25, 1 + data.time, data.time - 0.125)
    assert_allclose(data.A, data.A_init.values[:, None] / size, rtol=1e-8)
    assert_allclose(data.seen, -data.A / size, rtol=1e-8)
    assert_allclose([data.B[0], data.N[0]], [3 / size, 2 * data.time], rtol=1e-8)


def test_a_swept_start_reaches_the_initial_assignments_that_use_it(spec):
    text = """function twice(x)\n 2*x\n end
        x = 1; x' = -rate; rate = twice(level); level := x + time; y = level; y' = 0"""
    data = run(spec(text, sweep={"x_init": [1, 5]}))
    assert_allclose(data.x, data.x_init * (1 - 2 * data.time), atol=1e-9)
    assert_allclose(data.y[:, -1], [1, 5])


def test_a_delay_reaches_through_rules_and_an_algebraic_rule_is_a_constraint(spec):
    text = "x = 0; x' = 1; y := x^2 + time; z := delay(y, 1); var w = 1; 0 = w^3 - x - 1"
    data = run(spec(text))
    before = data.time - 1
    assert_allclose(data.z, np.maximum(before, 0) ** 2 + before, atol=1e-8)
    assert_allclose(data.w, np.cbrt(data.time + 1), rtol=1e-9)


def test_before_the_start_an_initial_assignment_holds_and_nothing_has_a_rate(spec):
    text = "p = 3*time; x = 1; x' = -x; a := delay(p, 1); b := delay(rateOf(x), 0.75)"
    data = run(spec(text))
    assert_allclose(data.a, 3 * np.minimum(data.time - 1, 0), atol=1e-12)
    assert_allclose(data.b, np.where(data.time < 0.75, 0, -np.exp(0.75 - data.time)), atol=1e-7)


def test_events_keep_sbmls_meaning(spec):
    text = """x = 0; x' = 1; a = 0; b = 0; c = 0; d = 0; e1 = 0; f = 0; g = 0
        at 0.5 after x > 0.7: a = x
        at 0.5 after x > 0.7, fromTrigger=false: b = x
        at time > 1: c = 1
        at time == 1.25: f = 1
        at floor(x) == 1: g = x
        at time >= 0: d = 1
        at time >= 0, t0=false: e1 = 1"""
    data = run(spec(text))
    assert_allclose([data.a[-1], data.b[-1], data.d[-1], data.e1[0]], [0.7, 1.2, 0, 1], atol=1e-9)
    assert_allclose(data.g[-1], 1)
    assert data.c.values.tolist() == data.f.values.tolist() == [0, 0, 0, 1, 1]


def test_mathml_and_ids_that_sweepax_has_other_uses_for(spec):
    long = "x" * 200
    text = f"""t = 3; steps := t*time; where = 2; {long} := piecewise(where, time < 1, inf)
        y := rem(-7, t) + 10*quotient(-7, t) + factorial(t) + log(2, 8) + sec(time)"""
    data = run(spec(text))
    assert_allclose(data.steps_, 3 * data.time)
    assert data[long].values.tolist() == [2, 2, np.inf, np.inf, np.inf]
    assert_allclose(data.y, -1 - 20 + 6 + 3 + 1 / np.cos(data.time))


def test_submodels_are_read_from_the_files_beside_their_parents(spec, tmp_path):
    (tmp_path / "in").mkdir()
    part = DECAY.replace("species A", "compartment V = 1; species A in V")
    (tmp_path / "in/part.xml").write_text(as_sbml(part))
    (tmp_path / "in/part.ant").write_text('import "part.xml"\n')
    data = run(spec(OUTER.format("in/part.xml"), "m.xml", {"one__k": [1, 2]}))
    assert_allclose(data.one__A, 2 * np.exp(-data.one__k * data.time), rtol=1e-7)

    outer = spec('import "in/part.ant"\nmodel *outer()\n  one: decay()\nend')
    assert load(outer).model.initial == {"one__A": 2}
    assert submodel_files(tmp_path / "m.ant", beside(tmp_path)) == ["in/part.ant", "in/part.xml"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.xml", OUTER.format("{}")),
        ("m.xml", OUTER.format("file://{}")),
        ("m.ant", 'import "{}"\none: decay()'),
        ("m.ant", 'x = 1; import "{}"\none: decay()'),
        ("m.ant", 'import /* far */ "{}"\none: decay()'),
        ("m.ant", 'IMPORT "{}"\none: decay()'),
    ],
)
def test_no_library_opens_a_file_that_was_not_handed_to_it(tmp_path, name, text):
    (tmp_path / "part.xml").write_text(as_sbml(DECAY))
    (tmp_path / name).write_text(text.format(tmp_path / "part.xml"))

    def locate(wanted):
        raise InputError("that was not sent")

    with pytest.raises(InputError, match=r"that was not sent|not valid Antimony"):
        load(tmp_path / name, locate=locate)


def fast(model):
    model.getReaction(0).setFast(True)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.xml", OUTER.format("urn:made:up"), "is an address, and none is ever fetched"),
        ("m.xml", OUTER.format("lost.xml"), "the submodel 'lost.xml': can't be read"),
        ("m.xml", OUTER.format("m.xml").replace('"decay"', '"outer"'), "can't be joined"),
        ("m.xml", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml/>', "it has a DOCTYPE"),
        ("m.xml", "<sbml", "not valid SBML"),
        ("m.xml", OUTER.replace("comp", "multi"), "package 'multi'"),
        ("m.xml", as_sbml(DECAY, change=fast), "the reaction 'J' is fast"),
        ("m.ant", "x' = = 1", "not valid Antimony"),
        ("m.ant", "A = 1; J: A -> ;", "the reaction 'J' has no rate law"),
        ("m.ant", "x = 1; x' = -k*x", "'k' has no value"),
        ("m.ant", "x = 1; x' = delay(x, time/2)", "whose length varies"),
        ("m.ant", "x = 1; x' = 1; E: at x == 2: x = 0", "the event 'E': .* equality"),
        ("m.ant", "x = 1; now := time == 2; at now > 0: x = 0", "equality"),
        ("m.ant", "x = normal(0, 1); x' = 1", "package 'distrib'"),
    ],
    ids=lambda x: x[:20],
)
def test_what_cannot_be_run_is_refused_by_name(spec, name, text, message):
    with pytest.raises(InputError, match=f"model.file: .*{name}: .*{message}"):
        make_plan(spec(text, name))


def test_a_missing_extra_is_named(spec, monkeypatch):
    monkeypatch.setitem(sys.modules, "antimony", None)
    with pytest.raises(InputError, match="needs antimony, which the sbml extra installs"):
        load(spec(DECAY))


def test_a_printed_model_lists_what_can_be_swept(spec):
    file = spec(DECAY)["model"]["file"]
    text = model_as_toml(file)
    assert text.startswith("# These can be set or swept: k, default_compartment, A_init\n")
    assert tomllib.loads(text)["model"]["define"] == {"J": "k*A"}


def test_outputs_go_with_a_name_too():
    model = {"name": "logistic", "outputs": {"rest": "1 - x"}}
    data = run(analysed(model, "final", {"r": [2.5]}, t_end=100))
    assert words(data) == ["ok"]
    assert_allclose(data.rest, 0.4)
