"""Rules of the design that the check of the imports cannot state."""

import ast
import collections

from tests.helpers import ROOT

SOURCES = {
    path.relative_to(ROOT / "aggsim").as_posix(): ast.parse(path.read_text())
    for path in (ROOT / "aggsim").rglob("*.py")
}
# The mesh, the schemes (of which the particle-mesh method is one) and the convolutions.
MAY_ASSUME_EQUAL_CELLS = (
    *("mesh/", "engine/layout.py", "engine/schemes/", "engine/fourier/", "engine/particles/"),
    *("engine/convolution/", "equation/kernels/"),
)


def identifiers(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.attr
        elif isinstance(node, ast.alias):
            yield node.name


def test_only_the_mesh_the_schemes_and_the_convolutions_read_a_scalar_cell_width_or_volume():
    readers = {
        name for name, tree in SOURCES.items() if {"spacing", "cell_volume"} & {*identifiers(tree)}
    }
    assert "mesh/geometry.py" in readers  # so these are still the names to look for
    assert {name for name in readers if not name.startswith(MAY_ASSUME_EQUAL_CELLS)} == set()


def test_no_two_public_classes_have_the_same_name():
    homes = collections.defaultdict(list)
    for name, tree in SOURCES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(name)
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}
