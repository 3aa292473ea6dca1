"""A fit's seed reaches each device, and the caller's is left alone. The devices are mocks."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyrogp
from pyrogp._util.generators import generator_states, set_generator_states
from pyrogp._util.isolation import isolated


@pytest.fixture
def cuda(monkeypatch):
    """Two devices that have not started. Gives a function that starts them, and draws from each."""

    def start():
        torch.cuda.default_generators = (torch.Generator(), torch.Generator())

    def draw():
        torch.cuda.init()
        return [torch.rand((), generator=generator).item() for generator in torch.cuda.default_generators]

    monkeypatch.setattr(torch._C, "_cuda_init", start, raising=False)
    monkeypatch.setattr(torch._C, "_cuda_getDeviceCount", lambda: 2, raising=False)
    monkeypatch.setattr(torch.cuda, "_cudart", object())
    monkeypatch.setattr(torch.cuda, "_initialized", False)
    monkeypatch.setattr(torch.cuda, "_queued_calls", [])
    monkeypatch.setattr(torch.cuda, "_lazy_seed_tracker", type(torch.cuda._lazy_seed_tracker)())
    monkeypatch.setattr(torch.cuda, "default_generators", ())
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda.random, "device_count", lambda: 2)
    return draw


@pytest.fixture
def mps(monkeypatch):
    """Gives a function that draws from the device."""
    generator = torch.Generator()
    monkeypatch.setattr(torch._C, "_has_mps", True)
    monkeypatch.setattr(torch._C, "_mps_is_available", lambda: True, raising=False)
    monkeypatch.setattr(torch.mps, "_default_mps_generator", generator)
    return lambda: [torch.rand((), generator=generator).item()]


@pytest.fixture(params=["cuda", "started cuda", "mps"])
def draw(request):
    function = request.getfixturevalue(request.param.split()[-1])
    if request.param == "started cuda":
        function()
    torch.manual_seed(7)
    return function


def first_draw(seed):
    return torch.rand((), generator=torch.Generator().manual_seed(seed)).item()


def test_a_fit_on_the_cpu_leaves_the_callers_seed(draw):
    was_started = torch.cuda.is_initialized()
    pyrogp.fit(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), method="map", seed=0)
    assert torch.cuda.is_initialized() == was_started
    assert set(draw()) == {first_draw(7)}


def test_a_seed_gives_the_same_draws_on_a_device_and_the_callers_stream_goes_on(draw):
    def nested(seed):
        with isolated(seed):
            with isolated(seed, 1):
                inner = draw()
            return inner, draw()

    inner, outer = nested(0)
    assert set(draw()) == {first_draw(7)}
    assert nested(0) == (inner, outer)
    assert inner != outer != nested(1)[1]


def test_a_checkpoint_holds_each_devices_state(draw):
    draw()
    states = generator_states()
    expected = draw()
    set_generator_states(states)
    assert draw() == expected
