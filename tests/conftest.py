import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchtimbre as tt
from tests.signals import toy_bank

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("TORCHTIMBRE_DATA", Path(__file__).parents[2] / "shared" / "data"))

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # before anything imports Triton

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return request.param


@pytest.fixture(scope="session")
def data():
    if not (DATA / "bach10").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the real recordings: set TORCHTIMBRE_DATA")
    return DATA


@pytest.fixture(scope="session")
def bank():
    return toy_bank()


@pytest.fixture(scope="session")
def bank_file(bank, tmp_path_factory):
    path = tmp_path_factory.mktemp("bank") / "bank.safetensors"
    bank.save(path)
    return path


@pytest.fixture(scope="session")
def example():
    """The README's recording, and its true notes."""
    folder = Path(__file__).parents[1] / "examples"
    return folder / "round.flac", tt.read_notes(folder / "round.csv")
