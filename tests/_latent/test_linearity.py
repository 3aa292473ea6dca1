"""Linear operations are recognised whatever PyTorch calls their nodes."""

import functools
import hashlib

import pytest
import torch

from pyrogp._latent import linearity
from pyrogp._latent.dependencies import Dependencies
from tests._latent.oracle import split_model
from tests._latent.test_discovery import MODELS


@pytest.fixture
def rename(monkeypatch):
    monkeypatch.setattr(linearity, "_rules", functools.cache(linearity._rules.__wrapped__))
    return lambda change: monkeypatch.setattr(linearity, "_name", lambda node: change(node.name()))


def test_this_pytorch_leaves_no_name_in_doubt():
    assert None not in linearity._rules().values()


def test_whatever_is_taken_for_affine_is_so():
    for example, rule in linearity._examples():
        count = example.__code__.co_argcount
        for varying in [*([k] for k in range(count)), range(count)]:
            fixed, step = torch.eye(2) + 0.1 * torch.rand(2, count, 2, 2)
            source = torch.zeros((), requires_grad=True)
            low, middle, high = (
                example(*(fixed[k] + (at if k in varying else 0) * step[k] for k in range(count)))
                for at in (source - 0.5, source, source + 0.5)
            )
            is_affine = Dependencies([source]).is_affine(middle)
            assert is_affine or not rule.is_linear(varying)
            if is_affine:
                torch.testing.assert_close(low + high, 2 * middle)


@pytest.mark.parametrize("name", ["centred", "in place", "log scale", "loading", "not by rows"])
def test_other_names_give_the_same_split(rename, name):
    rename(lambda name: hashlib.sha256(name.encode()).hexdigest())
    model, expected = MODELS[name]
    assert list(split_model(model).gaussians.sites) == expected.split()


@pytest.mark.parametrize("change", [lambda name: "Node", lambda name: name.replace("Exp", "Add")])
def test_names_that_do_not_tell_operations_apart_are_refused(rename, change):
    rename(change)
    with pytest.raises(ValueError, match=r"cannot tell whether the operation \w+ is linear"):
        split_model(MODELS["beside"][0])


def test_the_names_are_learned_in_any_mode(rename):
    with torch.inference_mode(), torch.device("meta"):
        inside = linearity._rules()
    assert inside == linearity._rules.__wrapped__()


def test_a_users_function_is_not_linear_by_its_name():
    class Sum(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.exp().sum()

    source = torch.zeros(2, requires_grad=True)
    assert not Dependencies([source]).is_affine(Sum.apply(source))
