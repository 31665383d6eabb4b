"""No text of the page lacks its Korean."""

import json
import re

import pytest

from bridge.handshakes.states import State
from bridge.points.reading import Quality
from tests.rig import ROOT

STATIC = ROOT / "bridge/web/static"
SCRIPTS = [path for path in sorted(STATIC.glob("*.js")) if path.name not in ("codemirror.js", "language.js")]
TEXT = r'"(?:[^"\\\n]|\\.)*"'


def korean(source):
    """Each key in a script whose value is a text with Hangul in it."""
    pairs = re.findall(rf"({TEXT}|\w+):\s+({TEXT})", source)
    return {json.loads(key) if key[0] == '"' else key: text for key, text in pairs if re.search("[가-힣]", text)}


def parts(text):
    return set(re.findall(r"\{(\w+)\}", text))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_each_text_has_its_korean_with_the_same_parts(script):
    source = script.read_text()
    known = korean(source)
    used = {json.loads(text) for text in re.findall(rf"\bt\(\s*({TEXT})", source)}
    assert [text for text in used if text not in known and f"{json.dumps(text)}:" not in source] == []
    assert [text for text in known if parts(text) - {"s"} != parts(known[text])] == []


def test_each_quality_and_step_has_its_korean():
    words = {each.value.replace("_", " ") for each in (*Quality, *State)}
    assert words - korean((STATIC / "words.js").read_text()).keys() == set()
