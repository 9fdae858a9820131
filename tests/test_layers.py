"""The order of imports, read from the syntax trees. Late imports and those for types count."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("errors arrays abi files templates generated examples", "formula", "codegen runtime"),
    *("kernels", "law measured", "model", "results inputs", "output", "solution scaffold"),
    *("discretisation", "accuracy stepping derivatives", "problem", "case", "rheometry"),
    *("study design", "cli", "__main__"),
]
RUNTIME_LAYERS = [
    *("native", "mesh", "parallel", "hho linear", "nonlinear transport", "flow paths", "coupled"),
    "adjoint",
]
FORBIDDEN = [
    *(("runtime", "formula"), ("runtime", "codegen"), ("codegen", "runtime")),
    *(("runtime.nonlinear", "runtime.hho"), ("runtime.nonlinear", "runtime.mesh")),
]
# A public method of these may forward to a module above its own.
FORWARDING = {
    ("results.paths", "Paths"),
    ("runtime.mesh.mesh", "Mesh"),
    ("study.refinement", "Study"),
    ("law.law", "Law"),
}


def sources():
    """Each module's name within the package, and its syntax tree."""
    paths = [p for p in (ROOT / "rheoforge").iterdir() if not p.is_symlink()]
    files = [file for path in paths for file in ([path] if path.is_file() else path.rglob("*.py"))]
    names = {file: file.relative_to(ROOT / "rheoforge") for file in files if file.suffix == ".py"}
    for folder in ("codegen", "runtime"):
        names |= {file: file.relative_to(ROOT) for file in (ROOT / folder).rglob("*.py")}
    return {
        ".".join(name.with_suffix("").parts).removesuffix(".__init__"): ast.parse(file.read_bytes())
        for file, name in names.items()
        if name != Path("__init__.py")  # it only lists the public names
    }


MODULES = sources()


def imports(module, tree):
    """Each (module, name) that a tree imports from the package."""
    excused = set()
    for owner in tree.body:
        if (module, getattr(owner, "name", "")) in FORWARDING:
            methods = (m for m in owner.body if not is_private(getattr(m, "name", "_")))
            excused |= {node for method in methods for node in ast.walk(method)}
    forwarded = {ast.dump(node) for node in excused if isinstance(node, ast.ImportFrom)}
    for block in tree.body:  # such a method's annotation may name the class that it forwards to
        if isinstance(block, ast.If):
            excused |= {node for node in block.body if ast.dump(node) in forwarded}
    for node in set(ast.walk(tree)) - excused:
        if isinstance(node, ast.Import):
            paths = [(alias.name, "") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            paths = [(node.module, alias.name) for alias in node.names]
        else:
            continue
        for path, name in paths:
            if path.partition(".")[0] == "rheoforge" and name != "__version__":
                path = path.partition(".")[2]
                whole = f"{path}.{name}".strip(".")
                yield (whole, "") if whole in MODULES or not path else (path, name)


def rank(name, layers):
    return next(n for n, layer in enumerate(layers) if name in layer.split())


def points_up(module, target):
    if any(
        f"{module}.".startswith(f"{a}.") and f"{target}.".startswith(f"{b}.") for a, b in FORBIDDEN
    ):
        return True
    source, target = module.split("."), target.split(".")
    if source[0] == target[0] == "runtime":
        return rank(target[1], RUNTIME_LAYERS) > rank(source[1], RUNTIME_LAYERS)
    return rank(target[0], LAYERS) > rank(source[0], LAYERS)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def foreign_privates(module, tree):
    """The private names that a module uses, but does not define."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") == "self"
            (defined if is_own else used).add(node.attr)
    imported = {name for _, name in imports(module, tree)}
    return set(filter(is_private, (used - defined) | imported)) - {"_asdict", "_replace"}


def test_no_import_points_upwards():
    pairs = {(name, target) for name, tree in MODULES.items() for target, _ in imports(name, tree)}
    assert len(pairs) > 500
    assert sorted(pair for pair in pairs if points_up(*pair)) == []


def test_there_is_no_cycle():
    graph = {name: {target for target, _ in imports(name, tree)} for name, tree in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_no_module_uses_the_private_members_of_another():
    found = {name: foreign_privates(name, tree) for name, tree in MODULES.items()}
    assert {name: privates for name, privates in found.items() if privates} == {}


def test_the_top_package_has_few_loose_modules():
    assert len(list((ROOT / "rheoforge").glob("*.py"))) <= 14


@pytest.mark.parametrize(
    ("module", "text"),
    [
        ("law.law", "def late():\n    from rheoforge.problem import Problem"),
        ("runtime.mesh.info", "if TYPE_CHECKING:\n    import rheoforge.runtime.flow.terms"),
        ("runtime.nonlinear.newton", "from rheoforge.runtime.hho import space"),
        ("runtime.mesh.mesh", "class Mesh:\n    def _hidden(self):\n        import rheoforge.law"),
    ],
)
def test_a_planted_upward_import_is_found(module, text):
    assert [points_up(module, target) for target, _ in imports(module, ast.parse(text))] == [True]


def test_a_planted_private_use_is_found():
    tree = ast.parse("from rheoforge.errors import _a\nsolution._b\nproblem._c = 1")
    assert foreign_privates("cli", tree) == {"_a", "_b", "_c"}
