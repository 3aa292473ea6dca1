import mpmath
import pytest
import torch

from pyrogp.likelihoods import OrderedProbit

CUTPOINTS = [-1.0, 0.5, 0.6]


@pytest.mark.parametrize("predictor", [-60.0, -3.0, 0.0, 0.55, 60.0])
def test_ordered_probit_is_accurate_in_both_tails(predictor):
    f, edges = torch.tensor(predictor, requires_grad=True), [-mpmath.inf, *CUTPOINTS, mpmath.inf]
    log_prob = OrderedProbit(f, torch.tensor(CUTPOINTS)).log_prob(torch.arange(4))
    with mpmath.workdps(900):
        exact = [
            mpmath.log(mpmath.ncdf(edges[k + 1] - predictor) - mpmath.ncdf(edges[k] - predictor))
            for k in range(4)
        ]
    assert log_prob.tolist() == pytest.approx([float(value) for value in exact], rel=1e-10)
    assert torch.autograd.gradcheck(
        lambda f: OrderedProbit(f, torch.tensor(CUTPOINTS)).log_prob(torch.arange(4)), f
    )


def test_ordered_probit_samples_its_probabilities():
    distribution = OrderedProbit(torch.tensor([0.0, 1.0]), torch.tensor(CUTPOINTS))
    draws = distribution.expand((20_000, 2)).sample()
    torch.testing.assert_close(distribution.probs.T, distribution.log_prob(torch.arange(4)[:, None]).exp())
    torch.testing.assert_close(
        (draws.mean(0), draws.var(0)), (distribution.mean, distribution.variance), rtol=0.05, atol=0
    )
