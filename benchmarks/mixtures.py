"""The GMM's rows: 5 classes × 120 components × 120 features, fitted to the frames of real notes."""

import math
import warnings
from collections.abc import Iterator
from functools import partial

import torch
from harness import Peer, Row, largest_error
from torch import Tensor

import torchtimbre as tt
import torchtimbre.functional as F
from torchtimbre.models import GMMRecogniser
from torchtimbre.training.modules.gmm import labelled_frames, start_from_kmeans

CLASSES = ("flute", "clarinet", "oboe", "violin", "cello")
COMPONENTS = 120


class Setting:
    def __init__(self, bank: tt.NoteBank, device: str) -> None:
        bank, model = bank.select(instruments=CLASSES), GMMRecogniser(sorted(CLASSES), COMPONENTS).requires_grad_(False)
        alone, in_pairs = (tt.ChordMixer(bank, tt.MixerSettings.plain(polyphony=(n, n))) for n in (1, 2))
        start_from_kmeans(model, alone)
        for seed in range(3):
            model.gmm.update(model.gmm.statistics(*labelled_frames(model, alone(500, seed))))
        self.gmm = model.gmm.to(device)
        self.parameters = self.gmm.log_weights, self.gmm.means, self.gmm.variances
        self.x, _, self.pitch_mask = (x.to(device) for x in labelled_frames(model, in_pairs(400, 9)))

    def frames(self, count: int) -> tuple[Tensor, Tensor]:
        """With 40% of the features missing at random."""
        x = self.x[torch.arange(count) % len(self.x)]
        return x, torch.rand(x.shape, generator=torch.Generator().manual_seed(0)).to(x.device) > 0.4

    def job(self, count: int, scale: int, **options: bool) -> partial:
        x, reliable = self.frames(count * scale)
        return partial(F.gmm_log_likelihood, x, *self.parameters, reliable, **options)


def scikit_mixture(log_weights: Tensor, means: Tensor, variances: Tensor, **settings: float):
    from sklearn.mixture import GaussianMixture

    weights, means, variances = (x.cpu().numpy() for x in (log_weights.softmax(0), means, variances))
    start = {"weights_init": weights, "means_init": means, "precisions_init": 1 / variances}
    mixture = GaussianMixture(COMPONENTS, covariance_type="diag", init_params="random_from_data", **start, **settings)
    mixture.weights_, mixture.means_, mixture.precisions_cholesky_ = weights, means, variances**-0.5
    return mixture


def marginal(setting: Setting, count: int = 40_000, few: int = 400) -> Row:
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    x, reliable = setting.frames(count)
    scikit, array = [scikit_mixture(*own) for own in zip(*setting.parameters)], x.cpu().numpy()
    masking = [
        GeneralMixtureModel(
            [Normal(*own, covariance_type="diag") for own in zip(means, variances)], weights.softmax(0)
        ).to(x.device)
        for weights, means, variances in zip(*setting.parameters)
    ]
    design, weights, out = (torch.randn(shape, device=x.device) for shape in ((count, 360), (360, 600), (count, 600)))

    def by_scikit() -> Tensor:
        return torch.stack([torch.from_numpy(mixture.score_samples(array)) for mixture in scikit], -1)

    def by_pomegranate() -> Tensor:
        with warnings.catch_warnings(action="ignore"):
            return torch.stack(
                [m.log_probability(torch.masked.MaskedTensor(x[:few], reliable[:few])) for m in masking], -1
            )

    largest_error(setting.gmm(x), by_scikit(), 1e-3)
    peers = [
        Peer("scikit-learn, unmasked", by_scikit),
        Peer("pomegranate, masked", by_pomegranate, few / count),
        Peer("a bare GEMM", partial(torch.mm, design, weights, out=out)),
    ]
    check = largest_error(setting.gmm(x[:few], reliable[:few]), by_pomegranate(), 1e-3)
    return Row(f"marginal GMM, {count:,} frames", partial(setting.job, count), peers, check)


def broadcast(x: Tensor, log_weights: Tensor, means: Tensor, variances: Tensor, reliable: Tensor) -> Tensor:
    """The plain way, in chunks small enough to stay in cache."""
    parts, scale, constant = [], variances.rsqrt(), -0.5 * (2 * math.pi * variances).log()
    for frames, mask in zip(*(t[:, None, None].split(16 if x.is_cpu else 512) for t in (x, reliable))):
        z = (frames - means) * scale
        parts.append(
            (log_weights + torch.where(mask, constant - 0.5 * z * z, torch.special.log_ndtr(z)).sum(-1)).logsumexp(-1)
        )
    return torch.cat(parts)


def bounded(setting: Setting, count: int = 2000, few: int = 200) -> Iterator[Row]:
    def training(function, count: int, scale: int = 1):
        x, reliable = setting.frames(count * scale)
        leaves = [t.clone().requires_grad_() for t in (x, *setting.parameters)]
        return lambda: torch.autograd.grad(function(*leaves, reliable).sum(), leaves)

    x, reliable = setting.frames(few)
    plain, exact = partial(broadcast, x, *setting.parameters, reliable), partial(F.gmm_log_likelihood, bounded=True)
    check = largest_error(exact(x, *setting.parameters, reliable), plain(), 1e-4)
    ours = partial(setting.job, count, bounded=True)
    yield Row(f"bounded GMM, {count:,} frames", ours, [Peer("broadcast `log_ndtr`", plain, few / count)], check)
    check = largest_error(training(exact, few)()[2], training(broadcast, few)()[2], 1e-2)
    peer = Peer("broadcast `log_ndtr`", training(broadcast, few), few / count)
    yield Row("the same, forward and backward", partial(training, exact, count), [peer], check)
    true, quick = (
        exact(setting.x, *setting.parameters, setting.pitch_mask, approximate=flag) for flag in (False, True)
    )
    same, error = float((true.argmax(-1) == quick.argmax(-1)).float().mean()), float((true - quick).abs().max())
    ours, count = partial(setting.job, 10 * count, bounded=True, approximate=True), 10 * count
    check = f"same class on {same:.2%} of {len(true):,} frames; off by {error:.2f} at most"
    yield Row(
        f"bounded GMM, approximate, {count:,} frames",
        ours,
        [Peer("broadcast `log_ndtr`", plain, few / count)],
        check,
    )


def em(setting: Setting, count: int = 40_000) -> Row:
    from torchgmm.bayes.gmm import GaussianMixtureModel, GaussianMixtureModelConfig
    from torchgmm.bayes.gmm.lightning_module import GaussianMixtureLightningModule

    start, (x, _) = [parameter[0] for parameter in setting.parameters], setting.frames(count)

    def ours(scale: int):
        x, layer = setting.frames(count * scale)[0], tt.MissingFeatureGMM(1, COMPONENTS, 120).requires_grad_(False)
        state, labels = {name: t[:1] for name, t in setting.gmm.state_dict().items()}, torch.zeros_like(x[:, 0]).long()
        return lambda: (layer.to(x.device).load_state_dict(state), layer.update(layer.statistics(x, labels)))[1]

    scikit, array = scikit_mixture(*start), x.cpu().numpy()
    model = GaussianMixtureModel(GaussianMixtureModelConfig(COMPONENTS, 120, "diag")).to(x.device)
    module = GaussianMixtureLightningModule(model).to(x.device)
    module.log = lambda *args, **kwargs: None

    # Each peer's own E and M steps, without the set-up of its fit().
    def by_scikit() -> float:
        likelihood, shares = scikit._e_step(array)
        scikit_mixture(*start)._m_step(array, shares)
        return likelihood

    def by_torchgmm() -> None:
        for name, value in {
            "component_probs": start[0].exp(),
            "means": start[1],
            "precisions_cholesky": start[2].rsqrt(),
        }.items():
            getattr(model, name).copy_(value)
        module.on_train_epoch_start()
        module.training_step(x, 0)

    by_torchgmm()
    likelihoods = torch.tensor([float(by_scikit()), -float(module.metric_nll.compute())])
    check = largest_error(torch.tensor(ours(1)()), likelihoods, 1e-3)
    return Row(
        f"one EM iteration, {count:,} frames",
        ours,
        [Peer("scikit-learn", by_scikit), Peer("torchgmm", by_torchgmm)],
        check,
    )


def rows(bank: tt.NoteBank, audio_path: object, device: str) -> Iterator[Row]:
    setting = Setting(bank, device)
    yield marginal(setting)
    yield from bounded(setting)
    yield em(setting)
