"""The code in the README, the manual and the notebooks runs; imports point one way."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import nbformat
import pytest
from helpers import FILTERS, RULES
from nbclient import NotebookClient

from solit_sklearn import SolitRegularizedRegressor
from solit_sklearn._linalg._solvers import SOLVER_NAMES, format_options_table
from solit_sklearn.noise_models._registry import NOISE_MODELS

ROOT = Path(__file__).parent.parent
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)
LAYERS = [
    {"_version", "_common", "_cache", "_memory", "_sizes", "_spectrum", "_evidence"}
    | {"exceptions", "filters", "operators"},
    {"noise", "_problem"},
    {"selection", "_linalg"},
    {"priors"},
    {"linear"},
    {"convex"},
    {"learning"},
    {"noise_models"},
    {"diagnosis"},
    {"fitting"},
    {"results"},
    {"estimators"},
    {"experiments"},
    {"plotting", "__init__", "__main__"},
]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page.name == "README.md" else pytest.mark.slow)
        for page in PAGES
        if CODE.search(page.read_text(encoding="utf-8"))
    ],
    ids=lambda page: page.name,
)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in CODE.findall(page.read_text(encoding="utf-8")):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = CODE.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    assert path.stat().st_size < 1e6
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]


def test_imports_point_one_way():
    graph = {}
    for path in ROOT.glob("solit_sklearn/**/*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        imported = graph[".".join(parts).removesuffix(".__init__")] = {
            resolve_name("." * node.level + node.module, ".".join(parts[:-1]))
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom) and node.level
        }
        level = next(k for k, layer in enumerate(LAYERS) if parts[1] in layer)
        allowed = {parts[1]}.union(*LAYERS[: max(level, 1)])
        assert {name.split(".")[1] for name in imported} <= allowed, path.name
    TopologicalSorter(graph).prepare()  # raises on a cycle


def test_no_class_reads_the_private_names_of_another():
    allowed = {
        "_replace",
        "_asdict",
        "_getframe",
    }  # public in all but name, in the standard library
    reaches = [
        f"{path.name}:{node.lineno} {node.attr}"
        for path in ROOT.glob("solit_sklearn/**/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and re.match("_[a-z]", node.attr)
        and node.attr not in allowed
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert not reaches


def test_the_table_of_options_is_what_the_routes_state():
    table = format_options_table()
    assert table in (ROOT / "docs/recipes.md").read_text(encoding="utf-8"), f"Paste:\n{table}"


def test_every_name_that_users_can_ask_for_is_documented():
    texts = (ROOT / "docs/api.md").read_text(encoding="utf-8"), SolitRegularizedRegressor.__doc__
    names = [*FILTERS, *RULES, *NOISE_MODELS, *SOLVER_NAMES]
    assert [name for name in names for text in texts if f'"{name}"' not in text] == []
