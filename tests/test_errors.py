import copy
import json
import pickle
import re

import pytest

from hdsa_fe.errors import Diagnostic, warn
from tests.helpers import ROOT


def test_a_warning_is_a_string_that_keeps_its_code():
    found = Diagnostic("no_run", "No run: there was no time.")
    assert found == "No run: there was no time." and json.dumps([found]) == '["No run: there was no time."]'
    # Ranks exchange warnings by pickling.
    assert [each.code for each in (copy.deepcopy(found), pickle.loads(pickle.dumps(found)))] == ["no_run"] * 2


def test_python_s_warnings_have_codes_too():
    with pytest.warns(UserWarning, match="^lost$") as caught:
        warn("failed_run", "lost")
    assert caught[0].message.code == "failed_run"


def test_the_manual_explains_every_code_of_a_result():
    sources = [*ROOT.glob("hdsa_fe/workflow/**/*.py"), *ROOT.glob("hdsa_fe/applications/**/*.py")]
    codes = {code for path in sources for code in re.findall(r'Diagnostic\(\s*"(\w+)"', path.read_text())}
    manual = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("choosing", "twin", "wildfire"))
    assert len(codes) > 20 and not [code for code in codes if f"`{code}`" not in manual]
