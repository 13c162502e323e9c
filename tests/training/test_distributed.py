import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchtimbre as tt
from tests.training.ddp_script import SETTINGS, starting_gmm
from torchtimbre.evaluation.chords import _summed
from torchtimbre.mixing.chords.mixer import Chords
from torchtimbre.training import ChordDataModule
from torchtimbre.training.modules.gmm import labelled_frames


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    command = [sys.executable, "-m", "tests.training.ddp_script", folder]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2], timeout=240)
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


def test_ranks_and_epochs_draw_different_chords_and_share_one_network(ranks):
    audio = torch.cat([batch[0] for rank in ranks for batch in rank["network"][1]])
    assert len(audio) == 32
    assert len(audio.view(8, -1).unique(dim=0)) == 8
    assert_close(ranks[0]["network"][0], ranks[1]["network"][0])


def test_summed_statistics_give_the_single_process_model(ranks, bank):
    model = starting_gmm(bank)
    parts = [labelled_frames(model, Chords(*batch)) for rank in ranks for batch in rank["gmm"][1]]
    model.gmm.update(model.gmm.statistics(*map(torch.cat, zip(*parts))))
    for rank in ranks:
        assert_close(rank["gmm"][0], dict(model.named_parameters()), atol=1e-2, rtol=1e-3)


def test_evaluation_counts_each_note_once(ranks, bank):
    model = starting_gmm(bank)
    model.load_state_dict(ranks[0]["gmm"][0], strict=False)
    alone = tt.evaluate(bank, model, polyphony=[2], chords=70).confusion[2]
    assert alone.sum() == 140
    assert all(torch.equal(rank["confusion"], alone) for rank in ranks)


@pytest.mark.parametrize("batch_size", [1, 3])
def test_validation_counts_each_item_once_when_the_shares_are_uneven(ranks, bank, batch_size):
    mixer = ChordDataModule(bank, SETTINGS, validation_bank=bank).validation_mixer
    whole = torch.cat([own.pitch[own.label >= 0] for own in (mixer(batch_size, (0, 1, step)) for step in (0, 1))])
    assert_close(torch.cat([rank[batch_size] for rank in ranks]).sort().values, whole.sort().values)


@pytest.mark.parametrize(("backend", "device"), [("nccl", "meta"), ("gloo", "cpu"), ("cpu:gloo,cuda:nccl", "cpu")])
def test_counts_are_summed_on_a_device_that_the_backend_takes(backend, device, monkeypatch):
    """The meta device stands in for a GPU."""
    summed_on = []
    monkeypatch.setattr(torch.Tensor, "cuda", lambda tensor: tensor.to("meta"))
    monkeypatch.setattr(torch.distributed, "get_backend", lambda: backend)
    monkeypatch.setattr(torch.distributed, "all_reduce", lambda tensor: summed_on.append(tensor.device.type))
    _summed(torch.ones(2))
    assert summed_on == [device]
