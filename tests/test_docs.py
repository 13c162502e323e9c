"""Every example, in the manual and in examples/, runs; so do the papers' recipes."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from torchtimbre.cli import main
from torchtimbre.training import Recipe

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pages_with("python")
def test_python_examples(page, elsewhere):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})


@pages_with("console")
def test_command_examples(page, elsewhere):
    commands = re.findall(r"^\$ torchtimbre (.*)", "".join(blocks(page, "console")), re.MULTILINE)
    assert {main(shlex.split(command)) for command in commands} == {0}


@pages_with("yaml")
def test_recipe_examples(page, elsewhere):
    for text in blocks(page, "yaml"):
        (elsewhere / "recipe.yaml").write_text(text)
        assert Recipe.from_yaml("recipe.yaml") != Recipe()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()))


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("train_through_layers", 0.4, 1),
        ("own_recogniser", 0.4, 1),
        ("batch_evaluation", 0.3, 1),
        ("fit_by_gradient", 0, 1),
        ("fit_synthesiser", 0, 0.6),
        ("export_onnx", 0, 1e-3),
    ],
)
def test_example_scripts(name, low, high):
    assert low <= runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]() <= high


@pytest.mark.parametrize(
    ("paper", "results"),
    [
        ("duan", "fisher.png dimensionality.png polyphony.png t-tests.csv"),
        ("eggink", "accuracy.csv noise.png deletions.png confusion.png gmm.safetensors"),
        ("chudy", "saxophone.csv saxophone.png"),
        ("brenzikofer", "accuracy.csv detected.png"),
    ],
)
@pytest.mark.slow
def test_a_papers_recipe(paper, results, data, tmp_path):
    arguments = ["--notes", data / "notes" / "index.csv", "--out", tmp_path, "--quick"]
    subprocess.run([sys.executable, ROOT / "train" / "papers" / f"{paper}.py", *arguments], check=True)
    assert set(results.split()) <= {path.name for path in tmp_path.iterdir()}
    assert not [path for path in tmp_path.glob("*.csv") if ",nan" in path.read_text()]
