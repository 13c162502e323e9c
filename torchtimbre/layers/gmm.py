"""The missing-feature likelihood layer."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from torchtimbre._numbers import check_count, check_range
from torchtimbre.functional._precision import widened
from torchtimbre.functional.em import Mixture, expectation, first_maximization, kmeans_mixture, maximization
from torchtimbre.functional.gmm import as_rows, gmm_log_likelihood

_UNFITTED_FLOOR = 1e-6
_SMALLEST_VARIANCE = 1e-30


class MissingFeatureGMM(nn.Module):
    """One diagonal mixture a class: x, reliable `(..., features)` -> log-likelihoods `(..., classes)`.

    Train it by gradient like any layer, or call `fit`. See `functional.gmm_log_likelihood`.

    Paper: Jana Eggink and Guy J. Brown, "Application of missing feature theory to the recognition of musical
    instruments in polyphonic audio", ISMIR 2003.

    Args:
        classes: how many mixtures.
        components: Gaussians in each.
        features: the size of a frame.
        bounded: take the value of an unreliable feature as an upper bound, instead of ignoring it.
        approximate: read the bounded term from a table, which pays from about a thousand frames a call.

    Example:
        >>> gmm = tt.MissingFeatureGMM(classes=2, components=1, features=2)
        >>> x = torch.tensor([[0.0, 0.0], [1.0, 1.0], [8.0, 8.0], [9.0, 9.0]])
        >>> _ = gmm.fit(x, torch.tensor([0, 0, 1, 1]))
        >>> spoiled = torch.tensor([[0.5, 30.0]])
        >>> gmm(spoiled).argmax(-1), gmm(spoiled, torch.tensor([[True, False]])).argmax(-1)
        (tensor([1]), tensor([0]))
    """

    floor: Tensor

    def __init__(
        self, classes: int, components: int, features: int, *, bounded: bool = False, approximate: bool = False
    ) -> None:
        super().__init__()
        for name, count in {"classes": classes, "components": components, "features": features}.items():
            check_count(name, count)
        check_count("classes × components × features", classes * components * features, 1, 2**27)
        self.bounded, self.approximate = bounded, approximate
        self.logits = nn.Parameter(torch.zeros(classes, components))
        self.means = nn.Parameter(torch.randn(classes, components, features))
        self.log_variances = nn.Parameter(torch.zeros(classes, components, features))
        # Learned from the data, so it is stored.
        self.register_buffer("floor", torch.full((classes, features), _UNFITTED_FLOOR))

    @property
    def log_weights(self) -> Tensor:
        return widened(self.logits).log_softmax(-1)

    @property
    def variances(self) -> Tensor:
        # In half precision the floor may have become 0, and the exponential could overflow.
        return widened(self.log_variances).exp().maximum(widened(self.floor)[:, None].clamp_min(_SMALLEST_VARIANCE))

    def forward(self, x: Tensor, reliable: Tensor | None = None) -> Tensor:
        parameters = self.log_weights, self.means, self.variances
        return gmm_log_likelihood(x, *parameters, reliable, bounded=self.bounded, approximate=self.approximate)

    def extra_repr(self) -> str:
        return "classes={}, components={}, features={}, bounded={}".format(*self.means.shape, self.bounded)

    def _mixture(self, label: int) -> Mixture:
        return Mixture(self.log_weights[label], widened(self.means[label]), self.variances[label])

    def _store(self, label: int, mixture: Mixture) -> None:
        self.logits[label], self.means[label] = mixture.log_weights, mixture.means
        self.log_variances[label] = mixture.variances.log()

    def _by_class(self, x: Tensor, labels: Tensor, reliable: Tensor | None) -> list[tuple[Tensor, Tensor | None]]:
        x, reliable, batch = as_rows(x, reliable, self.means.shape[-1])
        if labels.shape != batch or labels.is_floating_point():
            raise ValueError(f"labels must be integers of shape {tuple(batch)}, got {tuple(labels.shape)}")
        classes, labels = len(self.means), labels.flatten().to(x.device, torch.long)
        # One wait for the device tells where each class's frames lie, and whether any lie outside them all.
        ordered, order = labels.sort(stable=True)
        edges = torch.searchsorted(ordered, torch.arange(classes + 1, device=x.device)).tolist()
        if (edges[0], edges[-1]) != (0, len(labels)):
            raise ValueError(f"labels must be from 0 to {classes - 1}, got {labels.min()} to {labels.max()}")
        x, rows = x.to(widened(self.means).dtype), [order[first:stop] for first, stop in pairwise(edges)]
        return [(x.index_select(0, own), None if reliable is None else reliable.index_select(0, own)) for own in rows]

    @torch.no_grad()
    def statistics(self, x: Tensor, labels: Tensor, reliable: Tensor | None = None) -> Tensor:
        """The E step. Sum the results over batches or processes, and give them to `update`.

        Args:
            x: `(..., features)`.
            labels: `(...)`, the class of each frame.
            reliable: `(..., features)`, boolean. The default is all.
        """
        parts = enumerate(self._by_class(x, labels, reliable))
        return torch.stack([expectation(*data, self._mixture(label)) for label, data in parts])

    @torch.no_grad()
    def update(self, statistics: Tensor) -> float:
        """The M step, from summed `statistics`. Returns the mean log-likelihood of the frames before it."""
        for label, own in enumerate(statistics):
            mixture, floor = self._mixture(label), self.floor[label]
            is_new = (floor == floor.new_full((), _UNFITTED_FLOOR)).all() & (own[-2].sum() > 0)
            first, first_floor = first_maximization(own, mixture)
            later = maximization(own, mixture, widened(floor))
            self._store(label, Mixture(*(torch.where(is_new, *pair) for pair in zip(first, later))))
            floor.copy_(torch.where(is_new, first_floor, floor))
        return float(statistics[:, -1, 0].sum() / statistics[:, -2].sum())

    @torch.no_grad()
    def fit(
        self,
        x: Tensor,
        labels: Tensor,
        reliable: Tensor | None = None,
        *,
        iterations: int = 20,
        tolerance: float = 1e-3,
        seed: int = 0,
    ) -> list[float]:
        """Start from k-means, and then run EM.

        Args:
            x: `(..., features)`.
            labels: `(...)`, the class of each frame.
            reliable: `(..., features)`, boolean. The default is all.
            iterations: the most.
            tolerance: it stops when the mean log-likelihood gains less than this.
            seed: of k-means.

        Returns:
            The mean log-likelihood at each iteration.
        """
        check_count("iterations", iterations, 0)
        check_range("tolerance", tolerance)
        parts = self._by_class(x, labels, reliable)
        for label, (own, mask) in enumerate(parts):
            if not len(own):
                raise ValueError(f"labels must include every class, got none of class {label}")
            if not (own.isfinite() if mask is None else own.isfinite() | (mask == 0)).all():
                raise ValueError("x must be finite wherever it is reliable, got NaN or infinity")
        for label, data in enumerate(parts):
            mixture, self.floor[label] = kmeans_mixture(*data, self.means.shape[1], seed)
            self._store(label, mixture)
        history: list[float] = []
        while len(history) < iterations and (len(history) < 2 or history[-1] - history[-2] >= tolerance):
            steps = [expectation(*data, self._mixture(label)) for label, data in enumerate(parts)]
            history.append(self.update(torch.stack(steps)))
        return history
