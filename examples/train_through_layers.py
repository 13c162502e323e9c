"""Train your own network on endless chords. Gradients pass through the MUDC layer to a learned equaliser."""

import lightning
import torch
from torch import nn

import torchtimbre as tt
from torchtimbre.training import ChordDataModule

RATE, N_FFT, HOP, ORDER = 16_000, 2048, 1024, 20


class Network(lightning.LightningModule):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.log_gain = nn.Parameter(torch.zeros(N_FFT // 2 + 1, 1))
        self.mudc = tt.MUDC(RATE, ORDER)
        self.head = nn.Sequential(nn.BatchNorm1d(ORDER), nn.Linear(ORDER, 128), nn.GELU(), nn.Linear(128, classes))

    def forward(self, chords) -> tuple[torch.Tensor, torch.Tensor]:
        """Logits and labels of every frame in which a source sounds."""
        magnitude = tt.functional.spectrogram(chords.audio, torch.hann_window(N_FFT, device=self.device), HOP)
        f0 = chords.f0(HOP)
        cepstra = self.mudc(magnitude * self.log_gain.exp(), f0)
        return self.head(cepstra.mT[f0 > 0]), chords.label[..., None].expand_as(f0)[f0 > 0]

    def training_step(self, chords) -> torch.Tensor:
        return nn.functional.cross_entropy(*self(chords))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.01)


def main() -> float:
    lightning.seed_everything(0)
    bank, settings = tt.load_bank("builtin"), tt.MixerSettings.plain(polyphony=(1, 3), seconds=0.5)
    network = Network(len(bank.instruments))
    data = ChordDataModule(bank.select(collections=["builtin"]), settings, steps_per_epoch=150)
    lightning.Trainer(max_epochs=1, devices=1, logger=False, enable_checkpointing=False, limit_val_batches=0).fit(
        network, datamodule=data
    )
    logits, labels = network.eval()(tt.ChordMixer(bank.select(without=["builtin"]), settings)(200, seed=1))
    return float((logits.argmax(-1) == labels).float().mean())


if __name__ == "__main__":
    print(f"{main():.0%} of the frames of other notes are named rightly")
