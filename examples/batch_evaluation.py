"""Score big batches of chords with the bundled recogniser, on a GPU if there is one."""

import torch

import torchtimbre as tt


@torch.inference_mode()
def main() -> float:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    model = tt.load_model("transformer-0").to(device)
    mixer = tt.ChordMixer(tt.load_bank("builtin"), tt.MixerSettings.plain(polyphony=(3, 3)), classes=model.classes).to(
        device
    )
    right = []
    for seed in range(4):
        chords = mixer(1024 if device == "cuda" else 32, seed)
        logits = model(chords.audio, chords.f0(model.hop_length))  # (batch, sources, classes)
        right.append(logits.argmax(-1) == chords.label)
    return float(torch.cat(right).float().mean())


if __name__ == "__main__":
    print(f"{main():.0%} of the synthetic notes are named rightly")
