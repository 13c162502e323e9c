"""The public surface. It may grow, and then `api.txt` grows with it; nothing in it may change or go."""

import ast
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import torchtimbre as tt
from torchtimbre.cli.arguments import build_parser

MODULES = ["", ".functional", ".layers", ".models", ".training", ".analysis"]
ORDER = "limits _errors _numbers _checks _devices _extras instruments kernels functional layers notes io data mixing"
ORDER += " models learned analysis recognition training legacy evaluation plot page _api cli __main__ __init__"
INNER_ORDER = {
    "mixing": "music plan render chords",
    "io": "audio engraving notes scores",
    "training": "data modules",
    "recognition": "classifiers stages live",
}


def signature(function):
    full = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in full.parameters.values()]
    return full.replace(parameters=bare, return_annotation=full.empty)


def surface():
    for module in (importlib.import_module(f"torchtimbre{name}") for name in MODULES):
        for name in module.__all__:
            item = getattr(module, name)
            if module is tt.layers:
                yield f"{module.__name__}.{name}"
                continue
            yield f"{module.__name__}.{name}{signature(item) if callable(item) else ''}"
            for method, function in vars(item).items() if inspect.isclass(item) and module is tt else ():
                if not method.startswith("_") and isinstance(function, type(surface) | classmethod):
                    yield f"{module.__name__}.{name}.{method}{signature(getattr(item, method))}"
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        yield from (f"torchtimbre {command} {' '.join(a.option_strings) or a.dest}" for a in parser._actions)


def test_the_public_api_is_pinned():
    assert sorted(surface()) == (Path(__file__).parent / "fixtures" / "api.txt").read_text().splitlines()


def test_importing_loads_nothing_heavy():
    script = "import sys, torchtimbre as tt; tt.identify, tt.MUDC; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "torch" in loaded
    assert not loaded & {"lightning", "matplotlib", "sklearn", "triton"}


def test_the_first_answer_waits_for_nothing_that_a_short_clip_can_do_without():
    script = "import sys; from torchtimbre.cli import main; main(['identify', sys.argv[1]]); print(*sys.modules)"
    example = Path(__file__).parents[1] / "examples" / "round.flac"
    words = set(subprocess.check_output([sys.executable, "-c", script, example], text=True).split())
    assert "clarinet" in words
    assert not words & {"numba", "sympy", "lightning", "matplotlib", "torchaudio", "scipy.signal", "torchtimbre.mixing"}


def test_a_note_table_is_read_and_written_without_pytorch(tmp_path):
    script = "import sys, torchtimbre as tt; tt.write_notes(sys.argv[2], tt.read_notes(sys.argv[1])); tt.Note"
    files = [Path(__file__).parents[1] / "examples" / "round.csv", tmp_path / "round.mid"]
    loaded = subprocess.check_output([sys.executable, "-c", f"{script}; print(*sys.modules)", *files], text=True)
    assert "torch" not in loaded.split()
    assert len(tt.read_notes(files[1])) == len(tt.read_notes(files[0]))


def imports():
    """Each module of the package with each that it imports, both as paths within the package."""
    root = Path(tt.__file__).parent
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchtimbre"):
                for name in (alias.name for alias in node.names if alias.name != "__version__"):
                    yield path.relative_to(root).with_suffix("").parts, (*node.module.split(".")[1:], name)


def test_imports_point_one_way():
    rank = ORDER.split().index
    assert [pair for pair in imports() if "legacy" not in pair[1] and rank(pair[1][0]) > rank(pair[0][0])] == []


@pytest.mark.parametrize("package", INNER_ORDER)
def test_imports_point_one_way_within_a_package(package):
    order = INNER_ORDER[package].split()
    folders = Path(tt.__file__).with_name(package).glob("[!_]*/")
    assert {folder.name for folder in folders if folder.is_dir()} == set(order)
    inner = [(own, used) for own, used in imports() if own[0] == used[0] == package and {own[1], used[1]} <= set(order)]
    assert [(own, used) for own, used in inner if order.index(used[1]) > order.index(own[1])] == []


def test_only_the_public_names_import_what_is_superseded():
    importers = {own for own, used in imports() if used[0] == "legacy" != own[0]}
    assert importers == {("models", "__init__"), ("training", "__init__")}
