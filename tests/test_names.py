"""One name means one thing."""

import ast
from collections import defaultdict

from tests.harness import ROOT

SOURCE = {path: path.read_text() for path in sorted((ROOT / "relayauth").rglob("*.py"))}


def test_no_two_classes_have_one_name():
    files = defaultdict(list)
    for path, text in SOURCE.items():
        for node in ast.parse(text).body:
            if isinstance(node, ast.ClassDef):
                files[node.name].append(path.name)
    assert len(files) > 300
    assert {name: found for name, found in files.items() if len(found) > 1} == {}
