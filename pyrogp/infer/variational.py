"""Training a guide until its ELBO stops rising."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import Trace_ELBO
from torch import Tensor
from tqdm.auto import tqdm

from pyrogp._engine.density import is_derived

_WINDOW, _CUTS, _CUT = 100, 4, 0.35


def train(
    model: Callable[[], Any], guide: Any, max_steps: int, learning_rate: float, progress_bar: bool
) -> tuple[Tensor, bool]:
    """Adam, whose rate is cut whenever a window of steps fails to beat the last by a standard error.

    Returns:
        The ELBO at each step, NaN where a draw was rejected, and whether the last cut was reached.
    """
    loss = Trace_ELBO().differentiable_loss
    loss(model, guide)  # Creates the parameters, and checks the model once.
    optimizer = torch.optim.Adam(guide.parameters(), learning_rate, betas=(0.9, 0.99))
    history, cuts = np.full(max_steps, math.nan), 0
    with pyro.validation_enabled(False), tqdm(desc="SVI", disable=not progress_bar) as bar:
        for step in range(max_steps):
            optimizer.zero_grad()
            try:
                (value := loss(model, guide)).backward()
                if (value + sum(p.grad.sum() for p in guide.parameters() if p.grad is not None)).isfinite():
                    optimizer.step()
                    history[step] = -value.item()
            except torch.linalg.LinAlgError:
                pass  # An extreme draw.
            if (step + 1) % _WINDOW or step < _WINDOW:
                continue
            windows = history[step + 1 - 2 * _WINDOW : step + 1].reshape(2, -1)
            before, now = (window[np.isfinite(window)] for window in windows)
            if min(len(before), len(now)) < _WINDOW // 2:
                break
            bar.set_postfix(elbo=f"{now.mean():.6g}", refresh=False), bar.update(step + 1 - bar.n)
            if np.median(now) - np.median(before) < 1.8 * now.std() / len(now) ** 0.5 + 0.01:
                cuts, optimizer.param_groups[0]["lr"] = cuts + 1, optimizer.param_groups[0]["lr"] * _CUT
            if cuts > _CUTS:
                break
    return torch.from_numpy(history[: step + 1].copy()), cuts > _CUTS


def draw(guide: Any, count: int) -> dict[str, Tensor]:
    """The latent and deterministic sites, as one chain."""
    rows = []
    with torch.no_grad(), pyro.validation_enabled(False):
        for _ in range(count):
            guide()
            sites = [site for site in guide.get_traces()[0].nodes.values() if site["type"] == "sample"]
            rows.append({s["name"]: s["value"].cpu() for s in sites if not s["is_observed"] or is_derived(s)})
    return {name: torch.stack([row[name] for row in rows])[None] for name in rows[0]}
