"""Large inputs take other paths than the small ones of the layer suite, to the same results."""

import pytest
import torch
from torch.testing import assert_close

import torchtimbre as tt
from torchtimbre.kernels.blocking import in_blocks
from torchtimbre.kernels.solve import solve_positive_definite


@pytest.mark.parametrize("shape", [(7,), (50, 7), (2, 3, 50, 7), (40, 2, 7), (3, 70)])
def test_blocks_give_the_whole(shape):
    x, y = torch.randn(shape), torch.randn(*shape[:-1], 1)
    assert_close(in_blocks(lambda x, y: x.cumsum(-1) * y, x, y, elements=60), x.cumsum(-1) * y)


@pytest.mark.parametrize("size", [1, 20])
def test_elimination_agrees_with_lapack(size):
    root, vector = (torch.randn(400, size, n, dtype=torch.float64, requires_grad=True) for n in (30, 1))
    ours = solve_positive_definite((root @ root.mT).permute(1, 2, 0), vector[..., 0].T).T
    theirs = torch.linalg.solve(root @ root.mT, vector)
    assert_close(*((x, *torch.autograd.grad(x.sum(), (root, vector))) for x in (ours, theirs[..., 0])))


@pytest.mark.parametrize("layer", [tt.MUDC, tt.RDC])
def test_a_long_input_gives_what_its_parts_do(layer):
    magnitude, f0, weights = torch.rand(2, 2049, 600), 100 + 900 * torch.rand(2, 2, 600), torch.rand(50, 600)
    parts = [layer()(*part) for part in zip(*(x.split(50, -1) for x in (magnitude, f0, weights)))]
    assert_close(layer()(magnitude, f0, weights), torch.cat(parts, -1), atol=0.05, rtol=1e-3)
