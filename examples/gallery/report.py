"""What the gallery's scripts share: a table of estimates beside published ones, and saving a figure."""

from pathlib import Path

import pandas as pd


def compare(draws, published):
    """Print and return each quantity's posterior mean and sd, beside a published estimate and its error."""
    rows = {
        name: (draws[name].mean().item(), draws[name].std().item(), *published[name]) for name in published
    }
    table = pd.DataFrame(rows, index=["mean", "sd", "published", "its error"]).T
    print(table.round(3).to_string())
    return table


def save(figure, folder, name):
    Path(folder).mkdir(exist_ok=True)
    figure.savefig(Path(folder, f"{name}.png"), dpi=100)


def compare_with_truth(draws, truth):
    """Print and return each quantity's posterior mean and sd, beside the value that was simulated."""
    rows = {name: (draws[name].mean().item(), draws[name].std().item(), truth[name]) for name in truth}
    table = pd.DataFrame(rows, index=["mean", "sd", "truth"]).T
    print(table.round(3).to_string())
    return table
