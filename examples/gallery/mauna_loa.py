"""Monthly carbon dioxide at Mauna Loa (Keeling and Whorf), split into its terms and forecast.

The data are `co2` in R's package datasets, with the columns date and co2. The kernel follows section 5.4.3 of
Rasmussen and Williams, with Matérn terms. The last five years are held out.

Run: python -m examples.gallery.mauna_loa mauna_loa_co2.csv [folder for the figure] [method]
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyrogp
from examples.gallery import report
from pyrogp.distributions import StateSpaceGP
from pyrogp.kernels import Matern, Periodic

HELD_OUT = 60  # Months.
#: The median of each positive parameter's prior, in ppm or years.
TYPICAL = {"trend_scale": 50.0, "trend_length": 100.0, "cycle_scale": 3.0, "cycle_length": 100.0}
TYPICAL |= {"weather_scale": 0.5, "weather_length": 1.0, "noise_scale": 0.2}


def observations(years, values):
    trend = Matern(2.5, values["trend_length"], values["trend_scale"])
    cycle = Periodic(1.0, 1.3, values["cycle_scale"]) * Matern(1.5, values["cycle_length"])
    weather = Matern(0.5, values["weather_length"], values["weather_scale"])
    return StateSpaceGP(years, trend + cycle + weather, loc=340.0).marginal(values["noise_scale"])


def model(years, co2=None):
    values = {}
    for name, typical in TYPICAL.items():
        values[name] = pyro.sample(name, dist.LogNormal(torch.tensor(typical).log(), 1.0))
    pyro.sample("co2", observations(years, values), obs=co2)


def load(path):
    """The table, with the time in years, and the model's arguments."""
    table = pd.read_csv(path, parse_dates=["date"])
    table["years"] = table.date.dt.year + (table.date.dt.month - 1) / 12
    return table, tuple(torch.tensor(table[name].to_numpy())[:-HELD_OUT] for name in ("years", "co2"))


def main(path, folder="out", method="laplace"):
    table, (years, co2) = load(path)
    fit = pyrogp.fit(model, years, co2, method=method, seed=0)
    typical = observations(years, {name: fit.samples[name].median() for name in TYPICAL})
    covariance = typical.field.kernel(years) + torch.diag(typical.noise_scale.square().expand(len(years)))
    dense = dist.MultivariateNormal(typical.mean, covariance)
    comparison = pd.Series({"state space": typical.log_prob(co2).item(), "dense": dense.log_prob(co2).item()})
    print(fit, "Log likelihood at the medians:", comparison.to_string(), sep="\n")

    recent = table.iloc[-2 * HELD_OUT :]
    forecast = pyrogp.Predictive(model, fit, years, co2, num_draws=200)(recent.years)["co2"]
    figure, axes = plt.subplots(2, 2, figsize=(10, 4.6), layout="constrained")
    terms = zip(["trend", "cycle", "weather"], typical.posterior(co2).components, strict=True)
    for ax, (name, term) in zip(axes.flat, terms, strict=False):
        draws = term.sample((200,))
        pyrogp.plots.field(
            draws - draws.mean(1, keepdim=True), table.date[:-HELD_OUT], f"{name} (ppm)", ax=ax
        )
    ax = pyrogp.plots.field(forecast, recent.date, "forecast (ppm)", ax=axes[1, 1], color="C1")
    ax.plot(recent.date, recent.co2, "k.", markersize=2)
    report.save(figure, folder, "mauna_loa")
    return fit, comparison


if __name__ == "__main__":
    main(*sys.argv[1:])
