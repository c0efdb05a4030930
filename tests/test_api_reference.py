"""docs/api.md lists every public name, member and argument, and nothing else."""

import re

import jaxsur
from docs.tools import reference
from docs.tools.interface import arguments, own_members, public_objects


def interface():
    entries = set()
    for name, value in public_objects().items():
        entries.add(name + arguments(value))
        own = own_members(value).items()
        entries |= {f"{name.split('.')[-1]}.{member}{rest}" for member, rest in own}
    return entries


def documented():
    return {row.entry for row in reference.rows()}


def test_everything_public_is_documented():
    assert not (missing := interface() - documented()), "\n".join(["Add:", *sorted(missing)])


def test_everything_documented_exists():
    assert not (wrong := documented() - interface()), "\n".join(["Correct:", *sorted(wrong)])


def test_a_new_method_or_default_is_noticed(monkeypatch):
    before = interface()
    monkeypatch.setattr(jaxsur.SparseFit, "new", lambda self, *, a=1: a, raising=False)
    monkeypatch.setattr(jaxsur.datasets, "load", lambda name="klein": name)
    assert interface() - before == {"SparseFit.new(*, a=1)", 'datasets.load(name="klein")'}


def test_the_sites_reference_has_every_name_with_its_docstring():
    text = "".join(reference.pages().values())
    assert len(re.findall(r"^`+\{py:(?!currentmodule)", text, re.MULTILINE)) == len(interface())
    assert jaxsur.Fit.summary.__doc__.splitlines()[0] in text
