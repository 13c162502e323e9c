import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtimbre.kernels.window_argmax import window_argmax


@given(st.integers(5, 700), st.integers(2, 200), st.sampled_from([torch.float32, torch.float64]))
def test_it_is_the_plain_argmax_of_each_window(size, widest, dtype):
    values, start = torch.randperm(size).to(dtype), torch.randint(size - 1, (40,), dtype=torch.int32)
    stop = (start + torch.randint(2, widest + 1, (40,), dtype=torch.int32)).clamp_max(size)
    expected = [int(a + values[a:b].argmax()) for a, b in zip(start, stop)]
    assert window_argmax(values, start, stop, widest).tolist() == expected
