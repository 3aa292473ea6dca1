"""Taking a fit's draws in blocks."""

import torch

from pyrogp.results.draws import Draws


def test_blocks_end_with_the_runs_that_share_their_hyperparameters():
    scale = torch.tensor([1.0, 2.0, 3.0]).repeat_interleave(torch.tensor([14, 4, 22]))
    values = {"scale": scale, "f": torch.randn(40, 3)}
    draws = Draws(values, torch.ones(40), in_runs=True).thinned(20)
    blocks = list(draws.blocks(5, torch.device("cpu")))
    assert [count for count, _ in blocks] == [5, 2, 2, 5, 5, 1]
    assert [block["scale"].item() for _, block in blocks] == [1, 1, 2, 3, 3, 3]
    assert torch.equal(torch.cat([block["f"] for _, block in blocks]), values["f"][::2])
