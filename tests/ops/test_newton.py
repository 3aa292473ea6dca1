import torch
from scipy.special import wrightomega

from pyrogp.ops.newton import NewtonStep, maximize


def test_independent_problems_are_damped_apart():
    """The mode of a count's log rate under a normal prior is Wright's omega function."""
    counts = torch.tensor([[0.0], [3.0], [1e6]])
    variance = torch.tensor([0.01, 1.0, 100.0])

    def objective(f):
        return counts * f - f.exp() - 0.5 * f.square() / variance

    def newton_step(f):
        gradient = counts - f.exp() - f / variance
        return NewtonStep(gradient, gradient / (f.exp() + 1 / variance))

    found = maximize(objective, newton_step, torch.zeros(3, 3), tolerance=1e-14)
    omega = torch.from_numpy(wrightomega((variance.log() + counts * variance).numpy()))
    assert found.converged.all()
    torch.testing.assert_close(found.point, (omega / variance).log(), atol=1e-6, rtol=0)


def test_a_quadratic_takes_one_step_and_the_last_call_is_at_the_result():
    root = torch.randn(4, 4)
    precision = root @ root.T + torch.eye(4)
    shift = torch.randn(4)
    visited = []

    def newton_step(x):
        visited.append(x)
        gradient = shift - precision @ x
        return NewtonStep(gradient, torch.linalg.solve(precision, gradient))

    found = maximize(lambda x: shift @ x - 0.5 * x @ precision @ x, newton_step, torch.zeros(4))
    torch.testing.assert_close(found.point, torch.linalg.solve(precision, shift))
    assert len(visited) == 2
    assert visited[-1] is found.point


def test_a_problem_without_a_finite_step_does_not_stop_the_others():
    target = torch.tensor([1.0, torch.nan])
    found = maximize(
        lambda x: -0.5 * (x - target).square(), lambda x: NewtonStep(target - x, target - x), torch.zeros(2)
    )
    assert found.converged.tolist() == [True, False]
    assert found.point.tolist() == [1.0, 0.0]
