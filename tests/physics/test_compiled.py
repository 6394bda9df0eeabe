import copy
import gc

import pytest
import torch
from torch import nn

from n2i import InputError, RayTransform
from tests.physics.cases import evenly, noise, parallel

A = RayTransform(parallel(evenly(12, 180), 8, detectors=12))


class Unrolled(nn.Module):
    def forward(self, y, A):
        f = A.fbp(y, filter="hann")
        return f.tanh() + A.T(A(f) - y)


def test_one_graph_holds_the_transform_and_serves_every_split():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    network = torch.compile(Unrolled(), fullgraph=True, backend=backend)
    for views in slice(0, 6), slice(6, 12):
        y = noise(2, 6, 12).requires_grad_()
        image, wanted = network(y, copy.deepcopy(A[views])), Unrolled()(y, A[views])
        gc.collect()  # the backward pass outlives the transform
        torch.testing.assert_close(image, wanted)
        torch.testing.assert_close(*(torch.autograd.grad(f.square().sum(), y) for f in (image, wanted)))
    assert len(graphs) == 1


def test_what_is_no_operator_still_runs_and_a_wrong_shape_is_still_explained():
    def network(y, A):
        return A[::2].T(y[:, ::2]) / A.norm()

    compiled, y = torch.compile(network, backend="eager"), noise(1, 12, 12)
    torch.testing.assert_close(compiled(y, A), network(y, A))
    with pytest.raises(InputError, match="the geometry needs"):
        compiled(y[..., 1:], A)
