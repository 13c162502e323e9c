"""What every layer promises."""

import inspect
import shutil

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import torchtimbre as tt
from tests.layers.cases import CASES, INPUTS


def cases(where=lambda name, case: True):
    return pytest.mark.parametrize("case", [pytest.param(c, id=name) for name, c in CASES.items() if where(name, c)])


def is_smooth(name, case):
    return f"{name}-soft" not in CASES


def outputs(layer, inputs):
    result = layer(*inputs)
    return list(result) if isinstance(result, tuple) else [result]


def gradients(layer, inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    results = outputs(layer, inputs)
    loss = sum(result.sin().sum() for result in results if result.requires_grad)
    return results, torch.autograd.grad(loss, inputs)


def test_every_public_layer_has_a_case():
    modules = {
        name for name in tt.__all__ if inspect.isclass(x := getattr(tt, name)) and issubclass(x, torch.nn.Module)
    }
    assert modules - {"ChordMixer", "PassageMixer", "TimbreLoss"} == {name.partition("-")[0] for name in CASES}


@cases()
def test_an_item_does_not_depend_on_its_batch(case, device):
    layer, inputs = case.build().double(), case.draw(2, 3, dtype=torch.float64)
    alone = outputs(layer, [x[1, 2] for x in inputs])
    together = outputs(layer.to(device), [x.to(device) for x in inputs])
    assert_close([x[1, 2].cpu() for x in together], alone)
    assert alone[0].any()


@cases()
def test_an_empty_batch(case, device):
    layer = case.build().to(device)
    one, none = (outputs(layer, [x.to(device) for x in case.draw(*batch)]) for batch in ((), (0, 2)))
    assert [x.shape for x in none] == [(0, 2, *x.shape) for x in one]


@cases(lambda name, case: case.framewise)
def test_a_frame_does_not_depend_on_far_frames(case):
    layer, inputs, names = case.build().double(), case.draw(dtype=torch.float64), case.inputs.split()
    changed = [x.clone() for x in inputs]
    for x, name in zip(changed, names):
        x = x.movedim(INPUTS[name][1], 0)
        x[-len(x) // 10 :] *= 0.5 if name in ("f0", "weights", "reliable") else 1000
    axis = INPUTS[names[0]][1]
    assert_close(*([y.narrow(axis, 0, 5) for y in outputs(layer, x)] for x in (changed, inputs)))


@cases(is_smooth)
def test_gradcheck(case):
    layer, inputs = case.build().double(), [x.requires_grad_() for x in case.draw(dtype=torch.float64)]

    def values(*inputs):
        return tuple(x for x in outputs(layer, inputs) if x.is_floating_point())

    assert torch.autograd.gradcheck(values, inputs, eps=1e-8, atol=1e-3, fast_mode=True)


@cases(is_smooth)
def test_gradients_reach_every_input(case):
    assert all(grad.any() for grad in gradients(case.build(), case.draw())[1])


@cases(is_smooth)
def test_silence_and_empty_masks_are_finite(case, device):
    layer, names = case.build().to(device), case.inputs.split()
    for index, name in enumerate(names):
        for blank in (0, torch.nan) if name in ("f0", "partials") else (0,):
            inputs = [x.to(device) for x in case.draw()]
            inputs[index].fill_(blank)
            results, grads = gradients(layer, inputs)
            assert all(x.isfinite().all() for x in (*results, *grads)), (name, blank)


@cases(lambda name, case: "f0" in case.inputs)
def test_nan_and_zero_are_the_same_silence(case):
    layer, zero = case.build(), case.draw()
    nan, index = [x.clone() for x in zero], case.inputs.split().index("f0")
    zero[index][0, 3:20], nan[index][0, 3:20] = 0, torch.nan
    assert_close(outputs(layer, nan), outputs(layer, zero))


@cases()
def test_no_host_sync_or_data_dependent_shape(case):
    layer, inputs = case.build(), case.draw(2)
    expected = outputs(layer, inputs)
    results = outputs(layer.to("meta"), [x.to("meta").requires_grad_() for x in inputs])
    for result in results:
        if result.requires_grad:
            result.sum().backward(retain_graph=True)
    assert [(x.shape, x.dtype) for x in results] == [(x.shape, x.dtype) for x in expected]


@cases()
def test_no_stray_cpu_tensor_on_cuda(case):
    layer, inputs = case.build(), case.draw(2)
    with FakeTensorMode(), torch.no_grad():
        state = dict(layer.named_parameters()) | dict(layer.named_buffers())
        state = {name: torch.empty(x.shape, dtype=x.dtype, device="cuda") for name, x in state.items()}
        inputs = tuple(torch.empty(x.shape, device="cuda") for x in inputs)
        assert all(x.is_cuda for x in outputs(lambda *x: torch.func.functional_call(layer, state, x), inputs))


@cases()
def test_compiles_to_one_graph(case, device):
    torch.compiler.reset()
    layer, inputs = case.build().to(device), [x.to(device) for x in case.draw(2)]
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    assert_close(outputs(compiled, inputs), outputs(layer, inputs), rtol=1e-3, atol=1e-2)


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
@pytest.mark.slow
def test_compiled_code_gives_the_same_gradients(device):
    name = "MissingFeatureGMM-bounded"
    layer, inputs = CASES[name].build().to(device), [x.to(device).double() for x in CASES[name].draw(2)]
    assert_close(
        gradients(torch.compile(layer, fullgraph=True), inputs), gradients(layer, inputs), rtol=1e-5, atol=1e-5
    )


@cases()
def test_autocast_changes_nothing(case, device):
    layer, inputs = case.build().to(device), [x.to(device) for x in case.draw()]
    with torch.autocast(device, torch.bfloat16):
        mixed = outputs(layer, inputs)
    assert_close(mixed, outputs(layer, inputs))


@cases(lambda name, case: not case.learned)
def test_constants_stay_out_of_the_state_dict(case):
    layer = case.build()
    assert not layer.state_dict()
    assert not [value for module in layer.modules() for value in vars(module).values() if torch.is_tensor(value)]


@cases()
def test_a_wrong_input_is_named(case):
    first, *rest = case.draw()
    with pytest.raises(ValueError, match=r"^\w+ must .* got"):
        case.build()(first.long(), *rest)


@cases(lambda name, case: case.inputs.startswith("magnitude f0"))
def test_frames_must_agree(case):
    magnitude, f0, *rest = case.draw()
    with pytest.raises(ValueError, match=r"f0 must have the 40 frames of magnitude, got \(2, 39\)"):
        case.build()(magnitude, f0[:, 1:], *rest)


@pytest.mark.parametrize("name", sorted({name.partition("-")[0] for name in CASES} - {"MissingFeatureGMM"}))
def test_a_wrong_setting_is_named(name):
    layer = getattr(tt, name)
    numeric = [p.name for p in inspect.signature(layer).parameters.values() if type(p.default) in (int, float)]
    assert numeric
    for setting in numeric:
        for wrong in (-1, float("nan"), "3"):
            with pytest.raises(ValueError, match=f"{setting} must .* got"):
                layer(**{setting: wrong})
