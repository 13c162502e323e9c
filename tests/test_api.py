"""The public surface. It may grow, and then `api.txt` grows with it; nothing in it may change or go."""

import ast
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import torchtimbre as tt
from torchtimbre.cli.arguments import build_parser

MODULES = ["", ".functional", ".layers", ".models", ".training", ".analysis"]
ORDER = "limits _errors _numbers _checks _devices _extras instruments kernels functional layers notes io data mixing"
ORDER += " models learned analysis recognition training evaluation plot page _api cli __main__ __init__"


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


def test_imports_point_one_way():
    root, rank = Path(tt.__file__).parent, ORDER.split().index
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchtimbre"):
                used = [*node.module.split("."), node.names[0].name][1]
                assert used == "__version__" or rank(used) <= rank(own), f"{path} imports {used}"
