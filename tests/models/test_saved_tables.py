"""Tables as people save and type them, and their names in the results."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import pyrogp
from pyrogp import DataWarning, NeighborGraph
from pyrogp._tables import read_table
from pyrogp.distributions import DenseGP, StateSpaceGP
from pyrogp.kernels import Matern
from pyrogp.models import LatentGP

N = 36
RNG = np.random.default_rng(0)
X = RNG.random(N)
Y = np.sin(5 * X) + 0.1 * RNG.normal(size=N)
DAYS = pd.date_range("2020-01-03", periods=N, freq="31D")


def column(*values):
    return pd.DataFrame({"kind": np.resize(np.array(values, dtype=object), N)})


@pytest.mark.parametrize("argument", ["covariates", "groups"])
@pytest.mark.parametrize(
    "other",
    [
        "São paulo",
        "Sao Paulo",
        "Sa\u0303o Paulo",
        "São\xa0Paulo",
        "São-Paulo",
        "São Paulo\u200b",
        "Rio.",
        "?",
        "#N/A",
    ],
)
def test_another_spelling_or_a_mark_for_no_data_is_named(argument, other):
    with pytest.warns(DataWarning, match="'kind'") as caught:
        read_table(X, Y, {argument: column("São Paulo", "Rio", other)})
    assert repr(other) in str(caught[0].message)


@pytest.mark.parametrize(
    "levels", [("A", "A+", "A-"), ("1a", "1b", "2a"), ("18-25", "26-40"), ("1", "2", "3")]
)
def test_distinct_levels_pass(levels):
    with warnings.catch_warnings(action="error"):
        schema, _ = read_table(X, Y, {"covariates": column(*levels)})
    assert len(schema.labels("covariates")) == len(levels) - 1


@pytest.mark.parametrize("blank", [" ", "\t", "\xa0"])
@pytest.mark.parametrize("name", ["y", "x", "dose", "soil", "farm"])
@pytest.mark.parametrize("row", [0, 1], ids=["unobserved", "observed"])
def test_a_blank_cell_is_read_as_an_empty_one(blank, name, row):
    def outcome(cell):
        table = pd.DataFrame({"x": X, "y": Y, "dose": np.arange(N) % 4, "soil": column("a", "b", "c").kind})
        table = table.assign(farm=column("p", "q").kind).astype(object)
        table.loc[0, "y"] = ""
        table.loc[row, name] = cell
        table = pd.read_csv(io.StringIO(table.to_csv(index=False)))
        try:
            schema, read = read_table(
                table.x, table.y, {"covariates": table[["dose", "soil"]], "groups": table.farm}
            )
        except ValueError as error:
            assert repr(name) in str(error)
            return str(error)
        return schema, read.rows.tolist(), read.columns["covariates"].tolist()

    assert outcome(blank) == outcome("")


@pytest.mark.parametrize("form", ["{} 200", "{}\u202f200,5", "{}'200", "{}.200.000", "−{}.5", "{},2E+03"])
def test_formatted_numbers_are_refused(form):
    with pytest.raises(ValueError, match=r"'kind'.*formatted text"):
        read_table(X, Y, {"covariates": column(*map(form.format, range(1, 6)), "900")})


@pytest.mark.parametrize(
    "form", ["${}.50", "{}.5 m", "{} €", "<{}", "({}00)", "0{}/02/2020", "2020-01-0{}", "{}:30"]
)
def test_quantities_that_become_categories_are_named(form):
    text = column(*map(form.format, range(1, 6)))
    with pytest.warns(DataWarning, match=r"'kind'.*5 categories"):
        read_table(X, Y, {"covariates": text})
    with warnings.catch_warnings(action="error"):
        read_table(X, Y, {"covariates": text.astype("category")})


@pytest.mark.parametrize("stray", ["Total", "03/01/2020"])
def test_a_stray_among_dates_is_named(stray):
    with pytest.raises(ValueError, match=f"{stray!r} in row {N - 1}"):
        read_table([*DAYS.strftime("%Y-%m-%d")[:-1], stray], Y, {})


def test_a_word_among_a_few_whole_numbers_is_named():
    with pytest.warns(DataWarning, match="'kind'.*'unknown'"):
        read_table(X, Y, {"covariates": column("1", "2", "3", "unknown")})


@pytest.mark.parametrize("pattern", ["%Y%m%d", "%Y%m", "%y%m%d", "%Y%j", "%d%m%Y", "%m%d%Y", "%Y%m%d%H%M"])
def test_dates_as_digits_are_named_wherever_they_are_given(pattern):
    digits = DAYS.strftime(pattern).astype(int).to_numpy()
    for x, given in [(pd.DataFrame({"east": X, "day": digits}), {}), (X, {"covariates": {"day": digits}})]:
        with pytest.warns(DataWarning, match=r"'day'.*dates written as digits"):
            read_table(x, Y, given)


@pytest.mark.parametrize(
    "x",
    [
        20200101 + np.arange(N) % 28,
        200_000 + 250 * np.arange(N),
        1_600_000_000 + 3600 * np.arange(N),
        np.float32(2459000 + np.arange(N) // 2),
        np.float32(X.round(1)),
    ],
    ids=["one month", "eastings", "Unix time", "whole days", "repeats"],
)
def test_evenly_counted_inputs_pass(x):
    with warnings.catch_warnings(action="error"):
        read_table(x, Y, {})
        NeighborGraph(x)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: StateSpaceGP(x, Matern(1.5, 1.0)),
        lambda x: DenseGP(x, Matern(1.5, 1.0)),
        NeighborGraph,
        lambda x: read_table(x, Y, {}),
    ],
)
def test_fields_graphs_and_tables_name_distorted_times(build):
    with pytest.warns(DataWarning, match="float32"):
        build(torch.tensor(1.7e9 + 30 * np.arange(N), dtype=torch.float32))
    with pytest.warns(DataWarning, match="dates written as digits"):
        build(DAYS.strftime("%Y%m%d").astype(int).to_numpy())


@pytest.mark.filterwarnings("ignore::pyrogp.ConvergenceWarning")
@pytest.mark.parametrize("sites", [None, ["coefficients", "group_effects", "noise_scale"]])
def test_coefficients_and_effects_carry_their_names(sites, tmp_path):
    covariates = pd.DataFrame({"depth": RNG.normal(size=N), "slope": RNG.normal(size=N)})
    y = Y + 3 * covariates.slope
    options = {"method": "map", "sites": sites, "seed": 0, "max_steps": 20}
    model = LatentGP("gaussian")
    model.fit(X, y, covariates=covariates, groups=column("Elm", "Ash").kind, **options).save(tmp_path / "fit")
    fit = pyrogp.load(tmp_path / "fit")

    assert fit.summary().loc["coefficients[1]", "label"] == "slope"
    assert "coefficients[slope]" in repr(fit) and "group_effects[Elm]" in fit._repr_html_()
    posterior = fit.to_arviz().posterior
    assert abs(posterior["coefficients"].sel(coefficients_dim_0="slope").item() - 3) < 0.2
    assert posterior["group_effects_dim_0"].values.tolist() == ["Ash", "Elm"]
    (ax,) = fit.plot("coefficients").axes
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["depth", "slope"]
