import pytest
import torch

from n2i.networks import LearnedPrimalDual
from n2i.physics.splits import Splitting
from n2i.physics.transform import RayTransform
from tests.networks.small import disc, fan, stirred
from tests.physics.cases import noise


def combine_sinogram(pieces):
    """The paper's Algorithm 3."""
    sets, (rows, detectors) = len(pieces), pieces[0].shape
    combined = pieces[0].new_zeros(sets * rows, detectors)
    for k in range(sets):
        for j in range(rows):
            combined[k + sets * j] = pieces[k][j]
    return combined


def papers_algorithm(network, pieces, operators):
    """The paper's Algorithm 2, with a sinogram and an operator for each set of views."""

    def mean_fbp(sinograms):
        return sum(A.fbp(each) for A, each in zip(operators, sinograms, strict=True)) / len(operators)

    def convolve(update, *planes):
        return update.layers(torch.stack(planes)[None])[0, 0]

    f, g = mean_fbp(pieces), combine_sinogram(pieces)
    h = torch.zeros_like(g)
    for dual, primal in zip(network.dual, network.primal, strict=True):
        h = h + convolve(dual, h, combine_sinogram([A(f) for A in operators]), g)
        f = f + convolve(primal, f, mean_fbp([h[k :: len(pieces)] for k in range(len(pieces))]))
    return f.relu()


def gradients(network, image):
    return torch.autograd.grad(image.square().sum(), list(network.parameters()))


@pytest.mark.parametrize("splitting", [Splitting(3, 1), Splitting(2, 2), Splitting(1, 2)], ids=str)
def test_indexing_the_views_is_the_papers_algorithm(splitting):
    geometry, K = fan(), splitting.sets
    network, A = stirred(LearnedPrimalDual(4, 2, 3)).double(), RayTransform(geometry, weighting="odl")
    y = (A(disc(16)) + 0.05 * noise(*geometry.sinogram_shape)).double()
    for seen, _ in splitting.splits(geometry.views):
        sets = [k for k in range(K) if k in seen]
        operators = [RayTransform(fan(angles=geometry.angles[k::K]), weighting="odl") for k in sets]
        ours, theirs = (
            network(y[seen], A[seen]),
            papers_algorithm(network, [y[k::K] for k in sets], operators),
        )
        assert (ours - A[seen].fbp(y[seen]).relu()).abs().max() > 0.01
        torch.testing.assert_close(ours, theirs)
        torch.testing.assert_close(gradients(network, ours), gradients(network, theirs))


def test_the_gradient_passes_through_the_operators():
    network, A = stirred(LearnedPrimalDual(2, 1, 2, final_relu=False)).double(), RayTransform(fan(4, 6))
    y = noise(*A.geometry.sinogram_shape).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda y: network(y, A), y)


def test_recomputing_gives_the_same_gradients_and_keeps_far_less():
    A = RayTransform(fan())
    y = A(disc(16)) + 0.05 * noise(2, *A.geometry.sinogram_shape)

    def run(recompute):
        network, kept = stirred(LearnedPrimalDual(8, 3, 2, recompute=recompute)), []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.numel()) or x, lambda x: x):
            image = network(y, A)
        return gradients(network, image), sum(kept)

    (plain, stored), (recomputed, few) = run(False), run(True)
    torch.testing.assert_close(recomputed, plain, rtol=0, atol=0)
    assert few < stored / 5
