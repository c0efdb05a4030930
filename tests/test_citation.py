"""CITATION.cff agrees with the package and its licence."""

import re
from pathlib import Path

import jaxsur

ROOT = Path(__file__).parents[1]


def test_the_citation_has_this_version_and_the_licences_author():
    text = (ROOT / "CITATION.cff").read_text("utf-8")
    fields = dict(re.findall(r"^([\w-]+): (.+)$", text, re.MULTILINE))
    assert fields["version"] == jaxsur.__version__
    assert (fields["cff-version"], fields["title"]) == ("1.2.0", "jaxsur")
    assert fields["message"]
    licence = (ROOT / "LICENSE").read_text("utf-8")
    assert licence.startswith(fields["license"])
    assert re.findall(r"- name: (.+)", text) == re.findall(r"Copyright \(c\) \S+ (.+)", licence)
