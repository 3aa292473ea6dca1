"""How long each of the gallery's models takes with default settings, and how well NUTS converges on it."""

import importlib

import pandas as pd

import pyrogp
from benchmarks import harness

FILES = {
    "lip_cancer": "scotland_lip.csv",
    "loa_loa": "loaloa.csv",
    "rongelap": "rongelap.csv",
    "cod": "pcod.csv",
    "meuse": "meuse.csv",
    "beilschmiedia": "bei_counts.csv",
    "mauna_loa": "mauna_loa_co2.csv",
    "light_curve": "agn_light_curve.csv",
}


def times():
    rows = {}
    for name, file in FILES.items():
        if path := harness.data_file(file):
            example = importlib.import_module(f"examples.gallery.{name}")
            _, data = example.load(path)
            quick, exact = (
                pyrogp.fit(example.model, *data, method=method, seed=0, progress_bar=False)
                for method in ("laplace", "nuts")
            )
            ess, r_hat = harness.mixing(exact.samples, exact.samples)
            rows[name] = {
                "Laplace: seconds": quick.seconds,
                "NUTS: seconds": exact.seconds,
                "R-hat": r_hat,
                "least ESS": ess,
                "divergences": int(exact.stats["diverging"].sum()),
            }
    harness.show("The gallery; R-hat and ESS are the worst over every site", pd.DataFrame(rows).T)


if __name__ == "__main__":
    harness.main([times])
