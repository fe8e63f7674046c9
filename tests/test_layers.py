"""The shape of the code: which part may import which, and where a method is known by name."""

import ast
from functools import cache
from typing import get_args

import pytest
from trials import ROOT

from readout.engine.imputation.strategies import STRATEGIES
from readout.engine.plan import analyses, assumptions
from readout.engine.report import prose

# Each layer may import itself and those before it.
LAYERS = [
    {
        "advance",
        "arrays",
        "errors",
        "limits",
        "process_state",
        "random_streams",
        "steps",
        "text_files",
    },
    {"plan"},
    {"data"},
    {"mmrm", "imputation", "inference", "regression", "robust", "estimates"},
    {"methods"},
    {"tipping", "diagnostics", "cautions"},
    {"multiplicity"},
    {"simulation"},
    {"results", "preparation", "stages", "study_results", "study_stages"},
    {"report", "audit"},
    {"preflight", "publication", "qualification"},
    {"tasks"},
    {"flows"},
    {"api", "commands", "cli", "__main__"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
METHODS = [get_args(c.model_fields["method"].annotation)[0] for c in get_args(analyses.Analysis)]
SOURCES = [
    path
    for pattern in ("engine/**", "tasks/**", "flows/**", "readout", "readout/commands")
    for path in ROOT.glob(f"{pattern}/*.py")
    if path.name != "__init__.py"
]


def part_of(names):
    return next(name.removesuffix(".py") for name in names if name not in ("readout", "engine"))


@cache
def nodes_in(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def nodes(*parts):
    """Every syntax node of these parts, or of all, with its part and file."""
    for path in SOURCES:
        part = part_of(path.relative_to(ROOT).parts)
        if part in parts or not parts:
            for node in nodes_in(path):
                yield part, path.name, node


def imports(*parts):
    for part, file, node in nodes(*parts):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((part, file, start + alias.name) for alias in node.names)


def test_imports_run_down_the_layers():
    found = {
        (part, part_of(name.split(".")), file)
        for part, file, name in imports()
        if name.startswith("readout.")
    }
    assert len(found) > 300
    assert [edge for edge in found if RANK[edge[1]] > RANK[edge[0]]] == []
    assert [edge for edge in found if {edge[0], edge[1]} == {"report", "audit"}] == []


@pytest.mark.parametrize(
    ("layers", "banned"),
    [
        (LAYERS[:11], ("prefect",)),
        (LAYERS[3:7], ("pathlib", "readout.engine.data.readers", "readout.engine.data.sources")),
    ],
)
def test_the_engine_knows_no_prefect_and_its_statistics_no_files(layers, banned):
    assert [edge for edge in imports(*set().union(*layers)) if edge[2].startswith(banned)] == []


def test_the_report_does_not_ask_which_method_it_is():
    classes = {name.split(".")[-1] for *_, name in imports("report") if name.endswith("Analysis")}
    assert classes == {"Analysis"}
    compared = [
        (file, part.value)
        for _, file, node in nodes("report")
        if isinstance(node, ast.Compare)
        for part in ast.walk(node)
        if isinstance(part, ast.Constant) and part.value in METHODS
    ]
    assert compared == []


@pytest.mark.parametrize("method", METHODS)
def test_a_method_has_its_module_and_its_prose(method):
    assert (ROOT / "engine" / "methods" / f"{method.replace('-', '_')}.py").exists()
    assert "macro paragraphs" in (
        ROOT / "templates" / "prose" / "methods" / f"{method}.jinja"
    ).read_text("utf-8")


def test_a_strategy_has_its_key_its_rule_and_its_sentence():
    assert set(get_args(assumptions.Strategy)) == set(STRATEGIES)
    assert all(
        prose.strategy_text(strategy).endswith(".")
        for strategy in get_args(assumptions.EventStrategy)
    )


def test_nothing_is_multiplied_by_a_flag():
    def is_flag(node):
        is_call = isinstance(node, ast.Call) and ast.unparse(node.func) in ("bool", "any", "all")
        return is_call or isinstance(node, ast.Compare | ast.BoolOp | ast.UnaryOp)

    def is_text(node):
        is_string = isinstance(node, ast.Constant) and isinstance(node.value, str)
        return isinstance(node, ast.JoinedStr) or (is_string and node.value.strip() != "")

    assert [
        (file, node.lineno)
        for _, file, node in nodes()
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult)
        if is_text(node.left)
        or (isinstance(node.left, ast.List | ast.Tuple) and is_flag(node.right))
    ] == []
