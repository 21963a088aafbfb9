"""Imports run one way."""

import ast

from tests.support import ROOT

LAYERS = [
    {"machine", "notices"},
    {"operators"},
    {"methods"},
    {"space"},
    {"compile"},
    {"run"},
    {"drivers"},
    {"host"},
    {"storage"},
    {
        "result",
        "plotting",
        "log_reading",
        "solve",
        "optimizer",
        "own_loop",
        "sets",
        "set_result",
        "set_plots",
        "extend",
        "precision",
        "probes",
        "missing_data",
    }
    | {"call", "preparation", "driver_table", "result_builder"},
    {"study", "scipy", "evosax"},
    {"cli"},
    {"__main__"},
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{name.name}".split(".") for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name.split(".") for name in node.names)


def test_no_layer_imports_a_higher_one():
    package = ROOT / "arq2_jax"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = LEVELS[path.relative_to(package).parts[0].removesuffix(".py")]
        for top, *rest in imports_of(path):
            if top == "arq2_jax":  # What is no layer comes from the front.
                assert LEVELS.get(rest[0] if rest else "", LEVELS["solve"]) <= own, (path, rest)


def test_the_problems_need_no_optimizer():
    paths = list((ROOT / "problems_jax").rglob("*.py"))
    assert paths and all(top != "arq2_jax" for path in paths for top, *_ in imports_of(path))


def test_storage_knows_no_driver():
    for path in (ROOT / "arq2_jax/storage").glob("*.py"):
        assert not any({"drivers", "driver"} & set(names) for names in imports_of(path)), path


def test_private_names_of_jax_stand_in_one_module():
    users = [path.name for path in ROOT.glob("*_jax/**/*.py") if "jax._src" in path.read_text()]
    assert users == ["jax_internals.py"]
