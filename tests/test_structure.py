"""Rules on the source that no linter has. `lint-imports` checks the direction of imports."""

import ast
from collections import defaultdict

from tests.support import ROOT

PACKAGE = ROOT / "streamsub"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
EDGE = ("cli", "api.py", "pipeline")
EXEMPT = (
    "sources/table_logs.py",  # the name of a directory
    "sources/tables/iceberg.py",  # the same, and the words of its specification
    "model_file/schema.py",  # turns the names in a file into its traits, without importing what they name
)


def test_no_two_public_classes_share_a_name():
    homes = defaultdict(list)
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(str(path))
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def compared_names(tree):
    """The lines that set a `.name` or `.format` against text in the source."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            is_substring = isinstance(node.left, ast.Constant) and isinstance(node.ops[0], ast.In | ast.NotIn)
            sides = [] if is_substring else [node.left, *node.comparators]
        elif isinstance(node, ast.Match):
            patterns = (part for case in node.cases for part in ast.walk(case.pattern))
            sides = [node.subject, *patterns]
        else:
            continue
        items = [item for side in sides for item in getattr(side, "elts", [side])]
        named = any(isinstance(item, ast.Attribute) and item.attr in ("name", "format") for item in items)
        if named and any(isinstance(item, ast.Constant) and isinstance(item.value, str) for item in items):
            yield node.lineno


def test_nothing_below_the_pipeline_compares_names():
    examples = 'a.name == "x"\nb.format in ("x", "y")\nc.name in known\nmatch d.name:\n case "x": pass'
    assert sorted(compared_names(ast.parse(examples))) == [1, 2, 4]
    below = {path: tree for path, tree in TREES.items() if path.parts[0] not in EDGE}
    found = [(path.as_posix(), line) for path, tree in below.items() for line in compared_names(tree)]
    assert [each for each in found if each[0] not in EXEMPT] == []
