import torch
from torch.overrides import TorchFunctionMode

import torchtimbre as tt


def clusters():
    labels = torch.arange(1200) % 2
    return 100 + 8.0 * torch.randint(3, (1200, 1)) + 4 * labels[:, None] + 0.5 * torch.randn(1200, 6), labels


def test_one_outlier_changes_neither_the_floor_nor_the_fit():
    (x, labels), clean, spoiled = clusters(), tt.MissingFeatureGMM(2, 4, 6), tt.MissingFeatureGMM(2, 4, 6)
    clean.fit(x, labels)
    spoiled.fit(torch.cat([x[:1] * 1e3, x[1:]]), labels)
    assert (spoiled.floor < 1.5 * clean.floor).all()
    assert spoiled(x).amax(-1).mean() > clean(x).amax(-1).mean() - 0.5


def test_chunked_em_needs_no_fit_first():
    (x, labels), gmm, fitted = clusters(), tt.MissingFeatureGMM(2, 6, 6), tt.MissingFeatureGMM(2, 6, 6)
    history = [gmm.update(sum(map(gmm.statistics, x.split(400), labels.split(400)))) for _ in range(30)]
    assert history[-1] > fitted.fit(x, labels)[-1] - 1


def test_an_em_step_waits_for_the_device_twice(monkeypatch):
    class Waits(TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            is_masked = function.__name__ == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
            self.count += is_masked or function.__name__ in (
                "item",
                "tolist",
                "nonzero",
                "__bool__",
                "__float__",
                "__int__",
            )
            return function(*args, **(kwargs or {}))

    monkeypatch.setenv("TORCHTIMBRE_KERNELS", "torch")
    gmm, x = tt.MissingFeatureGMM(15, 2, 3), torch.randn(90, 3)
    with Waits() as waits:
        gmm.update(gmm.statistics(x, torch.arange(90) % 15, x > -1))
    assert waits.count == 2
