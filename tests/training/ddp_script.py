"""Two processes train and evaluate. Each leaves what it saw in the folder that is named."""

import sys
from pathlib import Path

import lightning
import torch

import torchtimbre as tt
from tests.signals import toy_bank
from torchtimbre.models import GMMRecogniser, TimbreNetwork
from torchtimbre.training import ChordDataModule, ClassifierModule, GMMModule
from torchtimbre.training.modules.gmm import start_from_kmeans

SETTINGS = tt.MixerSettings.plain(seconds=0.3, polyphony=(1, 2))
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


class Recorder(lightning.Callback):
    def __init__(self):
        self.batches = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.batches.append(batch)


class Counter(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight, self.pitches = torch.nn.Parameter(torch.zeros(())), []

    def validation_step(self, chords):
        self.pitches.append(chords.pitch[chords.label >= 0])
        self.log("notes", float(len(self.pitches[-1])), sync_dist=True, batch_size=1)


def starting_gmm(bank):
    start_from_kmeans(model := GMMRecogniser(bank.instruments, 2), tt.ChordMixer(bank, SETTINGS))
    return model


def main(folder):
    bank, seen = toy_bank(), {}
    gmm, network = starting_gmm(bank), TimbreNetwork(bank.instruments, 8)
    for name, module, epochs in (("gmm", GMMModule(gmm), 1), ("network", ClassifierModule(network), 2)):
        data = ChordDataModule(
            bank, SETTINGS, batch_size=4, steps_per_epoch=2, validation_bank=bank, validation_steps=3
        )
        trainer = lightning.Trainer(
            accelerator="cpu", devices=2, strategy="ddp", max_epochs=epochs, callbacks=[recorder := Recorder()], **QUIET
        )
        trainer.fit(module, datamodule=data)
        seen[name] = dict(module.model.named_parameters()), [tuple(batch) for batch in recorder.batches]
    for batch_size in (1, 3):  # too few items for the ranks, and an odd number
        data = ChordDataModule(bank, SETTINGS, batch_size=batch_size, validation_bank=bank, validation_steps=2)
        trainer.validate(counter := Counter(), datamodule=data, verbose=False)
        seen[batch_size] = torch.cat(counter.pitches)
    seen["confusion"] = tt.evaluate(bank, gmm, polyphony=[2], chords=70).confusion[2]
    torch.save(seen, folder / f"{trainer.global_rank}.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
