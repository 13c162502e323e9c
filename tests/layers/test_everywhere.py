"""Every layer goes wherever PyTorch goes: transforms, dtypes, export and batches of real clips."""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchtimbre as tt
from tests.layers.cases import FRAMES, HOP, INPUTS
from tests.layers.test_promises import cases, is_smooth, outputs
from torchtimbre.kernels.products import exact_gemm


def scalar(layer):
    return lambda *inputs: sum((x / 100).sin().sum() for x in outputs(layer, inputs) if x.is_floating_point())


@cases()
def test_vmap(case):
    layer, inputs = case.build().double(), case.draw(2, dtype=torch.float64)
    assert_close(torch.vmap(lambda *x: outputs(layer, x))(*inputs), outputs(layer, inputs))


@cases(is_smooth)
def test_every_kind_of_derivative_agrees(case):
    layer, (x, *rest) = case.build().double(), case.draw(2, dtype=torch.float64)
    loss, direction = scalar(layer), torch.randn_like(x)
    (expected,) = torch.autograd.grad(loss(leaf := x.clone().requires_grad_(), *rest), leaf)
    assert_close(torch.vmap(torch.func.grad(loss))(x, *rest), expected)
    with forward_ad.dual_level():
        slopes = [forward_ad.unpack_dual(loss(forward_ad.make_dual(x, direction), *rest)).tangent]
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        slopes.append(jacobian(lambda t: loss(x + t * direction, *rest))(x.new_zeros(())))
    assert_close(slopes, [(expected * direction).sum()] * 3)


@cases(is_smooth)
def test_gradgradcheck(case):
    layer, inputs = case.build().double(), [x.requires_grad_() for x in case.draw(dtype=torch.float64)]
    assert torch.autograd.gradgradcheck(scalar(layer), inputs, eps=1e-8, atol=1e-3, rtol=1e-2, fast_mode=True)


@cases(lambda name, case: name in ("MUDC", "MissingFeatureGMM-bounded"))
def test_the_fused_ops_have_a_second_derivative_in_float32(case):
    layer, inputs, results = case.build(), case.draw(), []
    for dtype in (torch.float32, torch.float64):
        leaves = [x.to(dtype).clone().requires_grad_() for x in inputs]
        first = torch.autograd.grad(scalar(layer.to(dtype))(*leaves), leaves[-1], create_graph=True)
        results.append(torch.autograd.grad(first[0].square().sum(), leaves[-1])[0].float())
    assert_close(*results, rtol=0.01, atol=0.01 * float(results[1].abs().max()))


@cases()
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_cast_layer_is_finite_and_keeps_its_constants(case, dtype):
    layer, inputs = case.build(), case.draw()
    before = outputs(layer, inputs)
    assert all(x.isfinite().all() for x in outputs(layer.to(dtype), [x.to(dtype) for x in inputs]))
    if not case.learned and not isinstance(getattr(layer, "layer", None), tt.EnvelopeDistances):
        assert_close(outputs(layer.float(), inputs), before, rtol=0, atol=0)


@cases()
def test_a_layer_can_be_built_on_the_meta_device(case):
    inputs = [x.to("meta") for x in case.draw()]
    with torch.device("meta"):
        layer = case.build()
    assert outputs(layer, inputs)[0].is_meta


@cases()
def test_a_nan_stays_in_its_item(case):
    layer, inputs = case.build(), case.draw(2)
    expected = [x[0] for x in outputs(layer, inputs)]
    inputs[0][1, ..., ::3] = torch.nan
    assert_close([x[0] for x in outputs(layer, inputs)], expected)


@cases(lambda name, case: "x" not in case.inputs.split())
def test_zero_padding_changes_no_frame(case):
    layer, inputs = case.build().double(), case.draw(dtype=torch.float64)
    padded = [torch.nn.functional.pad(x, (0, 50 * (HOP if x.ndim == 1 else 1))) for x in inputs]
    alone = outputs(layer, inputs)
    assert_close([y[..., : x.shape[-1]] for x, y in zip(alone, outputs(layer, padded))], alone)


@cases(lambda name, case: case.inputs.startswith(("magnitude", "x")))
@pytest.mark.slow
def test_onnx_with_any_batch_and_length(case):
    onnxruntime = pytest.importorskip("onnxruntime")
    layer, axes = case.build().eval(), [INPUTS[name][1] for name in case.inputs.split()]
    shapes = tuple(
        {0: torch.export.Dim.DYNAMIC, x.ndim + axis: torch.export.Dim.DYNAMIC} for x, axis in zip(case.draw(2), axes)
    )
    program = torch.export.export(layer, tuple(case.draw(2)), dynamic_shapes=shapes)
    session = onnxruntime.InferenceSession(
        torch.onnx.export(program, optimize=False, verbose=False).model_proto.SerializeToString()
    )
    inputs = [x.narrow(axis, 0, FRAMES - 9).contiguous() for x, axis in zip(case.draw(3), axes)]
    results = session.run(None, {port.name: x.numpy() for port, x in zip(session.get_inputs(), inputs)})
    for result, expected in zip(results, outputs(layer, inputs), strict=True):
        assert_close(
            torch.from_numpy(result).float(),
            expected.float(),
            rtol=2e-3,
            atol=2e-3 * float(expected.float().abs().max()),
        )


class TF32(TorchDispatchMode):
    """Rounds what goes into a float32 matmul as a tensor core does."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__.rstrip("_") in ("mm", "bmm", "addmm") and args[-1].dtype == torch.float32:
            args = (
                *args[:-2],
                *((x.contiguous().view(torch.int32) + 4096 & -8192).view(torch.float32) for x in args[-2:]),
            )
        return function(*args, **(kwargs or {}))


@pytest.fixture
def tf32(monkeypatch):
    monkeypatch.setenv("TORCHTIMBRE_KERNELS", "torch")
    before, torch.backends.cuda.matmul.fp32_precision = torch.backends.cuda.matmul.fp32_precision, "tf32"
    yield
    torch.backends.cuda.matmul.fp32_precision = before


@cases(lambda name, case: name in ("DC", "RDC", "UDC", "MUDC", "OrdinaryCepstrum", "CepstralEnvelope"))
def test_tf32_leaves_the_cepstra_exact(case, tf32):
    layer, inputs = case.build(), case.draw()
    with TF32():
        rounded = layer(*inputs)
    assert_close(rounded, layer(*inputs))
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_tf32_leaves_the_gmm_exact(tf32):
    """Inside its custom op a mode sees nothing, so this calls what the op does."""
    from torchtimbre.kernels.mixture import gaussian_terms, mixture_scores

    means, log_weights = 30 * torch.randn(6, 20), torch.zeros(2, 3)
    centre, *terms = gaussian_terms(log_weights, means, torch.ones(6, 20))
    x = means + torch.randn(6, 20)
    with TF32():
        rounded = mixture_scores(x, None, log_weights, *terms, centre, False, False)
    expected = torch.distributions.Normal(means, 1).log_prob(x[:, None]).sum(-1).view(6, 2, 3).logsumexp(-1)
    assert_close(rounded, expected, rtol=1e-5, atol=0.02)


def test_an_empty_mel_band_gets_a_warning():
    with pytest.warns(UserWarning, match="mel bands hold no FFT bin"):
        tt.MelSpectrum(44100, 256, 128)


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_a_gpus_large_products_avoid_float64(precision):
    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if "mm" in function.overloadpacket.__name__:
                dtypes.append(args[0].dtype)
            return function(*args, **(kwargs or {}))

    dtypes = []
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    before = [backend.fp32_precision for backend in backends]
    torch.set_float32_matmul_precision(precision)
    try:
        with FakeTensorMode(), Products():
            exact_gemm(torch.empty(8, 8, device="cuda"), torch.empty(8, 8, device="cuda"))
    finally:
        torch.set_float32_matmul_precision("highest")
        for backend, own in zip(backends, before):
            backend.fp32_precision = own
    assert dtypes == [torch.float32] * 3
