import ast
from collections import Counter

from helpers import ROOT


def test_no_two_public_classes_share_a_name():
    sources = (path.read_text() for path in (ROOT / "hpc_coarsen").rglob("*.py") if "shipped" not in path.parts)
    classes = [node.name for source in sources for node in ast.parse(source).body if isinstance(node, ast.ClassDef)]
    assert len(classes) > 100
    assert [name for name, count in Counter(classes).items() if count > 1 and not name.startswith("_")] == []
