"""Export MUDC for any batch and length, and run it in ONNX Runtime. Needs onnxscript and onnxruntime."""

import onnxruntime
import torch

import torchtimbre as tt


def inputs(batch: int, frames: int) -> dict[str, torch.Tensor]:
    return {"magnitude": torch.rand(batch, 1025, frames), "f0": 100 + 500 * torch.rand(batch, 4, frames)}


def main() -> float:
    """Returns the largest error, beside the largest value."""
    layer, free = tt.MUDC(44100).eval(), {0: "batch", 2: "time"}
    program = torch.onnx.export(layer, tuple(inputs(2, 10).values()), dynamic_shapes=(free, free), verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())  # or program.save("mudc.onnx")
    others = inputs(3, 25)
    (result,), expected = session.run(None, {name: x.numpy() for name, x in others.items()}), layer(**others)
    return float((torch.from_numpy(result) - expected).abs().max() / expected.abs().max())


if __name__ == "__main__":
    print(f"off by {main():.0e}")
