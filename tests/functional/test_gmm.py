import subprocess
import sys

import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchtimbre as tt
import torchtimbre.functional as F
from tests import reference


def mixtures(classes=3, components=4, features=7, dtype=torch.float64):
    shape = classes, components, features
    parameters = torch.randn(shape[:2]).log_softmax(-1), torch.randn(shape), 0.2 + torch.rand(shape)
    return [parameter.to(dtype) for parameter in parameters]


@pytest.mark.parametrize("mask", ["none", "hard", "soft"])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("scale", [1, 40])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_the_likelihood_is_the_papers_equation(mask, bounded, scale, dtype, tolerance, device):
    x, parameters, soft = scale * torch.randn(50, 7).double(), mixtures(), torch.rand(50, 7).double()
    weights = {"none": soft**0, "hard": soft.round(), "soft": soft}[mask]
    reliable = None if mask == "none" else (weights.bool() if mask == "hard" else weights).to(device)
    result = F.gmm_log_likelihood(*(t.to(device, dtype) for t in (x, *parameters)), reliable, bounded=bounded)
    expected = reference.gmm(*(t.numpy() for t in (x, *parameters, weights)), bounded)
    assert_allclose(result.cpu(), expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_gradcheck_of_the_parameters(bounded, masked):
    reliable = torch.rand(5, 3) > 0.4 if masked else None
    inputs = [t.requires_grad_() for t in (4 * torch.randn(5, 3).double(), *mixtures(2, 2, 3))]
    assert torch.autograd.gradcheck(lambda *x: F.gmm_log_likelihood(*x, reliable, bounded=bounded), inputs)


@pytest.mark.parametrize("bounded", [False, True])
def test_nan_under_the_mask_reaches_nothing(bounded):
    x, parameters, reliable, results = torch.randn(9, 7).double(), mixtures(), torch.rand(9, 7) > 0.5, []
    for filler, is_bounded in ((0.0, False), (torch.nan, bounded)):
        inputs = [t.clone().requires_grad_() for t in (torch.where(reliable, x, filler), *parameters)]
        value = F.gmm_log_likelihood(*inputs, reliable, bounded=is_bounded)
        results.append((value, *torch.autograd.grad(value.sum(), inputs)))
    assert_close(*results)


def test_frames_score_alike_in_any_block():
    x, reliable, parameters = torch.randn(3000, 7), torch.rand(3000, 7) > 0.4, mixtures(5, 120, 7, torch.float32)
    whole = F.gmm_log_likelihood(x, *parameters, reliable, bounded=True)
    assert_close(whole[-5:], F.gmm_log_likelihood(x[-5:], *parameters, reliable[-5:], bounded=True))


def test_the_approximation_keeps_its_stated_error():
    x, reliable, parameters = 3 * torch.randn(500, 120), torch.rand(500, 120) > 0.4, mixtures(3, 8, 120, torch.float32)
    exact, quick = (F.gmm_log_likelihood(x, *parameters, reliable, bounded=True, approximate=a) for a in (False, True))
    assert_close(quick, exact, atol=0.05, rtol=1e-3)
    assert not torch.equal(quick, exact)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory in Linux's unit")
def test_200_000_frames_need_under_a_gigabyte_backward_included():
    script = """
import resource, torch, torchtimbre as tt
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
layer, x = tt.MissingFeatureGMM(5, 120, 120), torch.randn(200_000, 120, requires_grad=True)
reliable, before = x > -0.25, peak()
layer(x, reliable).sum().backward()
print(peak() - before)
"""
    assert int(subprocess.check_output([sys.executable, "-c", script])) < 2**20


@pytest.mark.parametrize("missing", [0, 0.4])
def test_an_em_step_is_the_textbook_one_in_any_chunks(missing):
    layer, x = tt.MissingFeatureGMM(1, 3, 4).double(), torch.randn(600, 4).double()
    reliable, labels = torch.rand(600, 4) >= missing, torch.zeros(600, dtype=torch.long)
    start = [t[0].detach().numpy().copy() for t in (layer.log_weights, layer.means, layer.variances)]
    chunks = zip(torch.where(reliable, x, torch.nan).split(250), labels.split(250), reliable.split(250))
    layer.update(sum(layer.statistics(x, labels, mask if missing else None) for x, labels, mask in chunks))
    expected = reference.em_step(x.numpy(), reliable.double().numpy(), *start)
    for result, value in zip((layer.log_weights, layer.means, layer.variances), expected):
        assert_allclose(result[0].detach(), value, atol=1e-4)


def test_fitting_recovers_clusters_far_from_the_origin_with_features_missing():
    centres = 1e4 + torch.tensor([[0.0] * 6, [5] * 6])
    x, reliable = centres.repeat(1500, 1) + 0.5 * torch.randn(3000, 6), torch.rand(3000, 6) > 0.3
    layer = tt.MissingFeatureGMM(1, 2, 6)
    history = layer.fit(torch.where(reliable, x, torch.nan), torch.zeros(3000, dtype=torch.long), reliable)
    assert_close(layer.means[0].sort(0).values, centres, atol=0.08, rtol=0)
    assert_close(layer.variances, torch.full((1, 2, 6), 0.25), atol=0.05, rtol=0)
    assert torch.tensor(history).diff().min() > -1e-3


@pytest.mark.parametrize(
    "x",
    [torch.ones(40, 3), torch.eye(3), torch.eye(3).repeat(20, 1), torch.linspace(0, 1, 40)[:, None] * torch.eye(3)[0]],
    ids=["constant", "fewer points than components", "duplicate rows", "constant columns"],
)
def test_fitting_survives_degenerate_data(x):
    layer, x, labels = tt.MissingFeatureGMM(2, 8, 3), torch.cat([x, x + 5]), torch.arange(2).repeat_interleave(len(x))
    layer.fit(x, labels)
    assert layer(x).isfinite().all()
    assert torch.equal(layer(x).argmax(-1), labels)


def test_wrong_shapes_are_named():
    log_weights, means, variances = mixtures()
    with pytest.raises(ValueError, match=r"x must have the 7 features of means, got shape \(2, 6\)"):
        F.gmm_log_likelihood(torch.zeros(2, 6), log_weights, means, variances)
    with pytest.raises(ValueError, match="variances must have shape"):
        F.gmm_log_likelihood(torch.zeros(2, 7), log_weights, means, variances[:1])
    with pytest.raises(ValueError, match="none of class 1"):
        tt.MissingFeatureGMM(2, 1, 1).fit(torch.ones(3, 1), torch.zeros(3, dtype=torch.long))
