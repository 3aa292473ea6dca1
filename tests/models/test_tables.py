"""Reading tables: labels are honoured or refused, and values on the wrong scale are named."""

import datetime
import json
import math

import matplotlib.figure
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from pyrogp._tables import Schema, Table, check_longitude_first, check_offset, read_table
from pyrogp._tables.coordinates import Coordinates
from pyrogp._tables.covariates import Coding
from pyrogp._util.inputs import DataWarning, as_tensor, float_dtype
from tests.data import data_file

pytestmark = pytest.mark.filterwarnings("error")

N = 60
RNG = np.random.default_rng(0)
X = np.column_stack([np.linspace(0, 1, N), RNG.random(N)])  # Already in sorted order.
Y = RNG.standard_normal(N)
DEPTH = RNG.uniform(50, 500, N)
SOIL = np.array(["sand", "clay", "mud"] * (N // 3))
CONTRASTS = np.column_stack([SOIL == "mud", SOIL == "sand"])
HOURS = 3600.0 * np.arange(N)
SITES = pd.DataFrame(X, columns=["lon", "lat"])
both_libraries = pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])


class Read:
    """A table, whose schema has been saved and restored."""

    def __init__(self, x=X, y=Y, **given):
        schema, self.table = read_table(x, y, given)
        self.schema = Schema.restore(json.loads(json.dumps(schema.state())))
        assert self.schema == schema

    def new(self, x_new=X, periodic=False, **given):
        return self.schema.read_new(self.table, x_new, given, periodic=periodic)


def same(tensor, expected):
    assert tensor.shape == np.shape(expected)
    np.testing.assert_array_equal(tensor.detach().numpy(), expected)


# Rows


def test_the_users_order_never_matters_even_among_ties():
    x = np.repeat([2.0, 1.0], N // 2)
    y = np.tile([1.0, 0.0, math.nan], N // 3)
    expected = Read(x, y, covariates=DEPTH).table
    order = RNG.permutation(N)
    found = Read(x[order], y[order], covariates=DEPTH[order]).table
    rows = sorted(np.flatnonzero(~np.isnan(y)), key=lambda row: (x[row], y[row], DEPTH[row]))
    same(expected.rows, rows)
    same(found.columns["covariates"], DEPTH[rows, None])
    assert order[found.rows].tolist() == rows


def test_checks_see_all_rows_in_the_users_order():
    seen = {}
    y = np.r_[math.nan, Y[1:]]
    read_table(
        X[::-1],
        y,
        {"trials": np.arange(N), "offset": None},
        check_y=lambda y, columns: seen.update(y=y, **columns),
        check_x=lambda x: seen.update(x=x),
    )
    assert set(seen) == {"x", "y", "trials"}
    same(seen["x"], X[::-1])
    same(seen["y"], y)
    same(seen["trials"], np.arange(N))


def test_gradients_of_new_rows_are_kept():
    x = torch.tensor(X[:3], dtype=torch.float32, requires_grad=True)
    depth = torch.tensor(DEPTH[:1], requires_grad=True)
    new = Read(covariates=DEPTH).new(x, covariates=depth)
    slopes = torch.autograd.grad(2 * new.x.sum() + new.columns["covariates"].sum(), [x, depth])
    same(slopes[0], np.full((3, 2), 2.0))
    same(slopes[1], [3.0])


def test_predict_takes_the_arguments_of_the_fit():
    read = Read(offset=Y, groups=SOIL)
    with pytest.raises(ValueError, match="needs offset="):
        read.new(groups=SOIL)
    with pytest.raises(ValueError, match="predict was given trials"):
        read.new(offset=Y, groups=SOIL, trials=1)
    assert set(read.schema.read_new(read.table, X, {"offset": Y}, optional=["groups"]).columns) == {"offset"}


@pytest.mark.parametrize("nothing", [[], X[:0], SITES[:0]])
def test_there_may_be_no_new_rows(nothing):
    new = Read(covariates=SOIL, offset=Y).new(nothing, covariates=SOIL[:0], offset=0.0)
    assert new.x.shape == (0, 2) and new.columns["covariates"].shape == (0, 2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"covariates": DEPTH[1:]}, r"covariates must have shape \(60, p\)"),
        ({"covariates": np.ones(N)}, "Column 0 of covariates is constant"),
        ({"covariates": pd.DataFrame({"a": DEPTH, "b": "mud"})}, r"Column 1 \('b'\) of covariates is const"),
        ({"covariates": np.r_[DEPTH[:3], math.inf, DEPTH[4:]]}, "infinite in row 3"),
        ({"covariates": [f"plot {row}" for row in range(N)]}, "another level in every row"),
        ({"covariates": [*map(str, DEPTH[1:]), "<50"]}, "numbers as text, and also '<50'"),
        ({"covariates": ["0,5", "1", "1,5"] * (N // 3)}, "formatted text, such as '0,5'"),
        ({"covariates": pd.date_range("2020", periods=N)}, "holds datetimes"),
        ({"covariates": [math.nan, *SOIL[1:]]}, "missing in row 0"),
        ({"offset": X}, r"offset must have shape \(60,\)"),
        ({"trials": 2.5}, "trials must hold counts"),
        ({"errors": -0.1}, "errors must hold standard deviations"),
        ({"groups": "a"}, "Leave groups out"),
        ({"x": SITES.assign(soil=SOIL)}, "column 'soil' of x must be .* as covariates="),
        ({"x": SITES.assign(day=pd.Timestamp("2020"))}, "Convert that column"),
        ({"x": ["01/02/2024"] * N}, "to_datetime with their format"),
        ({"y": SOIL}, "two in number, or an ordered categorical"),
    ],
)
def test_bad_arguments_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        Read(**given)


# Column names


@both_libraries
@pytest.mark.parametrize("names", [("lon", "lat"), ("LON", " Lat")])
def test_columns_are_found_by_name(frame, names):
    new = frame({names[1]: X[:, 1], "note": SOIL, names[0]: X[:, 0]})
    same(Read(frame({"lon": X[:, 0], "lat": X[:, 1]})).new(new).x, X)


def test_integer_names_are_names():
    same(Read(pd.DataFrame(X)).new(pd.DataFrame(X)[[1, 0]]).x, X)
    same(Read(pd.DataFrame(X)).new(pd.DataFrame(X)[[1, 0]].iloc[3]).x, X[3:4])
    with pytest.warns(DataWarning, match="taken in the order given"):
        Read(X).new(pd.DataFrame(X)[[1, 0]])


@pytest.mark.parametrize("unnamed", [X, pd.DataFrame(X), pl.DataFrame(X), pl.Series(X)])
def test_columns_without_names_go_by_position(unnamed):
    same(Read(SITES).new(unnamed).x, X)
    same(Read(unnamed).new(SITES).x, X)


def test_other_names_are_told_or_refused():
    with pytest.warns(DataWarning, match=r"columns \['u', 'v'\], but those of the fit were \['lon', 'lat'\]"):
        same(Read(SITES).new(SITES.set_axis(["u", "v"], axis=1)).x, X)
    with pytest.raises(ValueError, match=r"lacks the columns \['lon'\]"):
        Read(SITES).new(SITES.set_axis(["lat", "v"], axis=1))
    with pytest.raises(ValueError, match="covariates lacks the columns"):
        Read(covariates=SITES).new(covariates=SITES.set_axis(["u", "v"], axis=1))


@both_libraries
def test_a_lone_columns_name_counts(frame):
    table = frame({"lon": X[:, 0], "lat": X[:, 1], "catch": Y})
    read = Read(table["lon"], table["catch"])
    assert (read.schema.names, read.schema.y_name) == (None, "catch")
    same(read.new(table).x, X[:, :1])
    with pytest.warns(DataWarning, match="'lat'"):
        read.new(table["lat"])


# Indexes

LABELS = pd.Index([f"site {row}" for row in range(N)])


@pytest.mark.parametrize(
    "index", [LABELS, pd.date_range("2020", periods=N), pd.MultiIndex.from_arrays([SOIL, np.arange(N)])]
)
def test_rows_are_matched_by_index(index):
    def shuffled(values, seed):
        return pd.Series(values, index).sample(frac=1, random_state=seed)

    x = SITES.set_axis(index)
    read = Read(x, shuffled(Y, 0), covariates=shuffled(SOIL, 1), offset=shuffled(DEPTH, 2))
    same(read.table.y, Y)
    for table in read.table, read.new(x, covariates=shuffled(SOIL, 3), offset=shuffled(DEPTH, 4)):
        same(table.columns["covariates"], CONTRASTS)
        same(table.columns["offset"], DEPTH)


def test_a_shuffled_default_index_is_matched_and_told():
    with pytest.warns(DataWarning, match="y has the index of x in another order"):
        same(Read(SITES, pd.Series(Y)[::-1]).table.y, Y)


@pytest.mark.parametrize("index", [2 * np.arange(N)[::-1], np.arange(N) // 2, LABELS])
def test_a_default_index_beside_other_labels_goes_by_position(index):
    same(Read(SITES.set_axis(index), pd.Series(Y)).table.y, Y)
    same(Read(SITES, pd.Series(Y, index), offset=pd.Series(Y, index)).table.columns["offset"], Y)


def test_an_index_of_times_as_x_labels_its_own_rows():
    days = pd.date_range("2020", periods=N)
    same(Read(days, pd.Series(Y, LABELS), groups=days[::-1]).table.y, Y)
    with pytest.warns(DataWarning, match="matched by label"):
        same(Read(days, pd.Series(Y, days)[::-1]).table.y, Y)


def test_other_labels_are_refused():
    y = pd.Series(Y, np.arange(N) + 1)
    with pytest.raises(ValueError, match=r"index of y does not match that of x \(row 0 is 1, not 2\)"):
        Read(SITES.set_axis(np.arange(N) + 2), y)
    for x in X, SITES:
        with pytest.raises(ValueError, match="index of offset does not match that of y"):
            Read(x, y, offset=y.set_axis(LABELS))


# Times

NAIVE = pd.date_range("2021-03-27", periods=N, freq="h")
LONDON = NAIVE.tz_localize("UTC").tz_convert("Europe/London")  # The clocks go forward on the second day.
TIMES = {
    "naive": NAIVE,
    "numpy": NAIVE.to_numpy().astype("datetime64[h]"),
    "periods": NAIVE.to_period("h"),
    "list of periods": list(NAIVE.to_period("h")),
    "strings": [str(time) for time in NAIVE],
    "categorical": pd.Categorical(NAIVE),
    "polars": pl.Series(NAIVE.to_numpy()),
    "zoned": LONDON,
    "zoned frame": pd.DataFrame({"t": LONDON}),
    "zoned objects": list(LONDON.to_pydatetime()),
    "zoned strings": [time.isoformat() for time in LONDON],
    "zoned by dateutil": LONDON.tz_convert("dateutil/Asia/Tokyo"),
    "zoned polars": pl.Series(NAIVE.to_numpy())
    .dt.replace_time_zone("UTC")
    .dt.convert_time_zone("Europe/London"),
    "durations": NAIVE - NAIVE[0],
    "polars durations": pl.Series((NAIVE - NAIVE[0]).to_numpy()),
    "duration objects": [datetime.timedelta(hours=hour) for hour in range(N)],
}


@pytest.mark.parametrize("form", TIMES)
def test_times_are_counted_in_seconds(form):
    read = Read(TIMES[form])
    same(read.table.x, HOURS[:, None])
    same(read.new(TIMES[form][5:]).x, HOURS[5:, None])
    same(read.new(read.schema.for_axis(read.table.x[:, 0])).x, HOURS[:, None])
    assert (read.schema.zone is not None) == form.startswith("zoned")
    with pytest.raises(ValueError, match=r"x_new must hold (datetimes|durations)"):
        read.new([1.0])


@pytest.mark.parametrize("form", ["naive", "zoned", "durations"])
def test_times_can_be_plotted(form):
    read = Read(TIMES[form])
    axis = read.schema.for_axis(read.table.x[:, 0])
    ax = matplotlib.figure.Figure().subplots()
    ax.fill_between(axis, Y - 1, Y + 1)
    (line,) = ax.plot(axis, Y)
    np.testing.assert_allclose(np.diff(line.get_xydata()[:, 0]), 3600 if form == "durations" else 1 / 24)


@pytest.mark.parametrize(
    "day",
    [
        "2021-03-28",
        datetime.date(2021, 3, 28),
        datetime.datetime(2021, 3, 28),
        np.datetime64("2021-03-28"),
        pd.Timestamp("2021-03-28"),
        pd.Period("2021-03-28"),
        pl.Series([datetime.date(2021, 3, 28)]),
    ],
    ids=lambda day: type(day).__name__,
)
def test_one_date_is_one_row(day):
    same(Read(NAIVE).new(day).x, [[86400.0]])


def test_time_zones_are_honoured_or_refused():
    tokyo = LONDON.tz_convert("Asia/Tokyo")
    same(Read(LONDON).new(tokyo).x, HOURS[:, None])
    same(Read(NAIVE.tz_localize("UTC")).new(NAIVE).x, HOURS[:, None])
    with pytest.raises(ValueError, match="no time zone, but the times of the fit are in Asia/Tokyo"):
        Read(tokyo).new(tokyo.tz_localize(None))
    with pytest.raises(ValueError, match="time zone Asia/Tokyo, but the times of the fit had none"):
        Read(NAIVE).new(tokyo)
    with pytest.raises(ValueError, match="mixes times with and without"):
        Read([NAIVE[0], *tokyo[1:]])
    with pytest.warns(DataWarning, match="read as UTC"):
        same(Read(tokyo).new(tokyo.tz_convert(None).to_numpy()).x, HOURS[:, None])


def test_a_fit_saved_without_a_schema_accepts_what_it_did():
    coordinates = Coordinates("datetimes", "2021-03-27T00:00:00.000000", knows_zone=False)
    codings = {"covariates": Coding(["code"], [None]), "noise_covariates": Coding(None, [None] * X.shape[1])}
    schema = Schema(["t"], coordinates=coordinates, codings=codings, released=True)
    codes = np.arange(N) % 3.0
    columns = {"covariates": torch.tensor(codes[:, None]), "noise_covariates": torch.tensor(X)}
    fitted = Table(torch.tensor(HOURS[:, None]), torch.tensor(Y), None, columns)
    given = {"covariates": pd.DataFrame({"code": pd.Categorical(codes)}), "noise_covariates": SITES}
    for times in NAIVE, LONDON, pd.DataFrame({"renamed": NAIVE}):
        new = Schema.restore(schema.state()).read_new(fitted, times, given)
        same(new.x, HOURS[:, None])
        torch.testing.assert_close(new.columns, columns)


# Missing entries

MASK = [False, True, False]
MISSING = {
    "masked integers": np.ma.array([1, -9999, 0], mask=MASK),
    "masked booleans": np.ma.array([True, True, False], mask=MASK),
    "masked objects": np.ma.array([1, "n/a", 0], mask=MASK, dtype=object),
    "masked strings": np.ma.array(["1", "n/a", "0"], mask=MASK),
    "masked big-endian": np.ma.array([1, 7, 0], mask=MASK, dtype=">f4"),
    "masked in a list": [1, np.ma.masked, 0],
    "None": [1, None, 0],
    "NA in a list": [1, pd.NA, 0],
    "NA among objects": pd.Series([1, pd.NA, 0], dtype=object),
    "NA in a frame": pd.DataFrame({"a": [1, pd.NA, 0]}),
    "nullable integers": pd.array([1, None, 0], dtype="Int64"),
    "nullable booleans": pd.Series([True, None, False], dtype="boolean"),
    "categorical": pd.Series([1, None, 0], dtype="category"),
    "polars integers": pl.Series([1, None, 0]),
    "polars booleans": pl.Series([True, None, False]),
    "polars decimals": pl.Series([1, None, 0]).cast(pl.Decimal(5, 2)),
    "polars frame": pl.DataFrame({"a": [1.0, None, 0.0]}),
}


@pytest.mark.parametrize("form", MISSING)
def test_missing_entries_of_any_type(form):
    values = MISSING[form]
    same(as_tensor(values, "y").reshape(-1), [1, math.nan, 0])
    same(Read([0, 1, 2], values).table.rows, [0, 2])
    same(Read([0, 1, 2], [5, None, 6], offset=values).table.columns["offset"], [1, 0])
    arguments = ["covariates", "offset", "groups"]
    if form != "categorical":
        arguments.append("x")
    for argument in arguments:
        with pytest.raises(ValueError, match=f"{argument} is .* in row 1;"):
            Read(**{"x": [0, 1, 2], "y": [4, 5, 6], argument: values})


@pytest.mark.parametrize(
    "times",
    [
        np.ma.array(NAIVE[:3].to_numpy(), mask=MASK),
        np.ma.array(np.arange(3).astype("timedelta64[D]"), mask=MASK),
        pd.Series(LONDON[:3]).mask(MASK),
        pd.Series(NAIVE[:3].to_period("h")).mask(MASK),
        [NAIVE[0], pd.NA, NAIVE[2]],
        ["2021-01-01", None, "2021-01-03"],
        pl.Series([datetime.date(2021, 1, 1), None, datetime.date(2021, 1, 3)]),
    ],
)
def test_missing_times_are_refused(times):
    with pytest.raises(ValueError, match="x is NaN or infinite in row 1;"):
        Read(times, [4, 5, 6])


def test_fields_read_polars_and_masked_rows():
    same(as_tensor(list(np.ma.array([[1, 2], [3, 4]], mask=[[0, 1], [0, 0]])), "x"), [[1, math.nan], [3, 4]])
    same(as_tensor(pl.DataFrame(X), "x"), X)
    assert float_dtype(pl.Series(Y, dtype=pl.Float32), pl.Series([1, None])) == torch.float32
    assert float_dtype(pl.DataFrame(X)) == torch.float64
    for times in pl.DataFrame({"t": NAIVE.to_numpy(), "y": Y}), pd.Series(LONDON), [1.0, NAIVE.values[0]]:
        with pytest.raises(ValueError, match="real numbers"):
            as_tensor(times, "x")


# Categories

CATEGORIES = {
    "strings": SOIL,
    "bytes": SOIL.astype(bytes),
    "list": SOIL.tolist(),
    "objects": pd.Series(SOIL, dtype=object),
    "with an unused level": pd.Categorical(SOIL, ["bog", "clay", "mud", "sand"]),
    "polars strings": pl.Series(SOIL),
    "polars categorical": pl.Series(SOIL, dtype=pl.Categorical),
    "polars enum": pl.Series(SOIL, dtype=pl.Enum(["clay", "mud", "peat", "sand"])),
}


@pytest.mark.parametrize("form", CATEGORIES)
def test_categories_become_contrasts_that_are_remembered(form):
    read = Read(covariates=CATEGORIES[form], groups=CATEGORIES[form])
    same(read.table.columns["covariates"], CONTRASTS)
    same(read.table.columns["groups"], [2, 0, 1] * (N // 3))
    assert read.schema.labels("groups") == ["clay", "mud", "sand"]
    reordered = pd.Categorical(["mud", "sand"], ["sand", "mud"])
    new = read.new(X[:2], covariates=reordered, groups=reordered)
    same(new.columns["covariates"], [[1, 0], [0, 1]])
    assert new.columns["groups"].tolist() == [1, 2] and new.columns["groups"].dtype == torch.int64


@pytest.mark.parametrize("new", [[10, 2], [10.0, 2.0], ["10", "2"], torch.tensor([10, 2])])
def test_integer_codes_are_levels_in_any_form(new):
    read = Read(covariates=pd.DataFrame({"depth": DEPTH, "soil": pd.Categorical([1, 2, 10] * (N // 3))}))
    assert read.schema.labels("covariates") == ["depth", "soil[2]", "soil[10]"]
    found = read.new(X[:2], covariates={"soil": new, "depth": 100})
    same(found.columns["covariates"], [[100, 0, 1], [100, 1, 0]])


@pytest.mark.parametrize("day", ["2021-03-28", datetime.date(2021, 3, 28), np.datetime64("2021-03-28")])
def test_a_day_is_one_group_in_any_form(day):
    assert Read(groups=NAIVE.floor("D")).new(X[:1], groups=day).columns["groups"].tolist() == [1]


def test_numbers_held_as_objects_or_text_stay_numbers():
    mixed = pd.DataFrame({"depth": DEPTH, "soil": SOIL}).to_numpy()
    same(Read(covariates=mixed).table.columns["covariates"], np.column_stack([DEPTH, CONTRASTS]))
    same(Read(covariates=DEPTH.astype(str)).table.columns["covariates"], DEPTH[:, None])


@pytest.mark.parametrize(("argument", "remedy"), [("covariates", "Drop those"), ("groups", "typical group")])
def test_a_level_without_observations_is_refused_by_name(argument, remedy):
    read = Read(y=np.where(SOIL == "clay", math.nan, Y), **{argument: SOIL})
    with pytest.raises(ValueError, match=f"{argument} has the level 'clay' in rows 1, 4.*{remedy}"):
        read.new(**{argument: SOIL})


@pytest.mark.parametrize("drop_first", [True, False])
@pytest.mark.parametrize("prefix", [None, "soil_type"])
@pytest.mark.parametrize("unseen", ["sand", "clay"])
def test_an_indicator_of_a_new_level_is_refused(prefix, drop_first, unseen):
    def dummies(soil):
        return pd.get_dummies(soil, prefix=prefix, drop_first=drop_first)

    seen = unseen != SOIL
    read = Read(X[seen], Y[seen], covariates=dummies(SOIL[seen]))
    with pytest.raises(ValueError, match="marks a level that the fit never saw"):
        read.new(covariates=dummies(SOIL))


def test_a_new_level_in_a_whole_table_or_reindexed_away_is_told():
    table = pd.get_dummies(SITES.assign(soil=SOIL))
    seen = SOIL != "sand"
    with pytest.warns(DataWarning, match="'soil_sand', which marks a level that the fit never saw"):
        Read(X[seen], Y[seen], covariates=table[seen][["soil_mud"]]).new(
            covariates=table.drop(columns="soil_clay")
        )
    known = table[["soil_clay", "soil_mud"]]
    with pytest.warns(DataWarning, match="zero in rows 0, 3"):
        Read(X[seen], Y[seen], covariates=known[seen]).new(covariates=known)


def test_other_spare_columns_are_ignored():
    table = pd.get_dummies(pd.DataFrame({"soil": SOIL, "deep": DEPTH > 200, "depth": DEPTH}))
    read = Read(covariates=table[["soil_mud", "soil_sand"]])
    same(read.new(covariates=table.drop(columns="soil_clay")).columns["covariates"], CONTRASTS)
    with pytest.warns(DataWarning, match="'soil_clay'.* reference level"):
        same(read.new(covariates=table).columns["covariates"], CONTRASTS)


def test_classes_in_y_are_numbered():
    positive = Y > 0
    for y in np.where(positive, "yes", "no"), pl.Series(np.where(positive, "Present", "Absent")):
        same(Read(y=y).table.y, positive)
    with pytest.warns(DataWarning, match="'control' was counted as 1"):
        same(Read(y=np.where(positive, "control", "case")).table.y, positive)
    grades = ["sand", "mud", "clay"]
    for y in pd.Categorical(SOIL, grades, ordered=True), pl.Series(SOIL, dtype=pl.Enum(grades)):
        read = Read(y=y)
        same(read.table.y, [0, 2, 1] * (N // 3))
        assert read.schema.labels("y") == grades


# Single values


def test_one_value_stands_for_all_rows():
    read = Read(offset=2.0, trials=np.int64(5), errors=torch.tensor(0.5), groups=SOIL)
    same(read.table.columns["trials"], np.full(N, 5))
    new = read.new(X[:2], offset=0, trials=1, errors=0.0, groups="mud")
    found = {name: values.tolist() for name, values in new.columns.items()}
    assert found == {"offset": [0, 0], "trials": [1, 1], "errors": [0, 0], "groups": [1, 1]}


TABLE = SITES.assign(soil=SOIL, depth=DEPTH)


@pytest.mark.parametrize(
    "row",
    [
        TABLE.iloc[2],
        TABLE.iloc[[2]],
        TABLE.iloc[2].to_dict(),
        TABLE.iloc[2:3].to_records(index=False),
        [DEPTH[2], "mud"],
    ],
    ids=lambda row: type(row).__name__,
)
def test_one_row_of_covariates_stands_for_all(row):
    read = Read(SITES, covariates=TABLE[["depth", "soil"]])
    same(read.new(SITES[5:7], covariates=row).columns["covariates"], [[DEPTH[2], 1, 0]] * 2)
    same(read.new(TABLE.iloc[2], covariates=row).x, X[2:3])


# Scales

METRES = 1000 * X + [500_000, 4_000_000]
EFFORT = RNG.uniform(1, 8, N)


@pytest.mark.parametrize(
    ("x", "x_new", "message"),
    [
        (METRES, METRES / 1000, "far outside"),
        (METRES, METRES[:1] * 3.28, "far outside"),
        (np.r_[METRES[1:], [[0, 0]]], METRES / 100, "far outside"),
        (METRES, np.r_[METRES[:4], [[0, 0]]], "far outside the fitted region in row 4"),
        (X, 1000 * X, "far outside"),
        (1000 * X, X, "fit's units"),
        (X * [1000, 1], X, "fit's units"),
        (METRES, METRES[:1, ::-1], "swapped"),
        (X * [4, 1], (X * [4, 1])[:, ::-1], "swapped"),
        (NAIVE, pd.to_datetime([1_616_803_200]), "far outside"),
    ],
)
def test_new_points_on_another_scale_are_named_at_the_users_line(x, x_new, message):
    with pytest.warns(DataWarning, match=f"x_new.*{message}") as caught:
        Read(x).new(x_new)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("x", "x_new"),
    [
        (X, 3 * X - 1),
        (X, X / 20),
        (np.logspace(-4, 4, N), np.linspace(0.01, 0.05)),
        (NAIVE, NAIVE + pd.Timedelta(hours=2 * N)),
        (np.column_stack([X[:, 0], 2003 + np.arange(N) % 2]), [[0.5, 2010]]),
        (X * [2, 1], [[0.5, 2.1]]),
        (X * [1, 0.05], X),
        (X * [1, 0], X),
        (np.r_[X[1:], [[900, 900]]], [[900.1, 900.1]]),
        (np.arange(N) ** 3.0, np.arange(5) ** 3.0),
    ],
)
def test_ordinary_new_points_pass(x, x_new):
    Read(x).new(x_new)


def test_a_latitude_in_the_first_column_is_named():
    for names in None, ["lon", "lat"], ["x", "y"], ["lat"]:
        check_longitude_first(names)
    with pytest.warns(DataWarning, match="reads the first as the longitude"):
        check_longitude_first(["decimalLatitude", "decimalLongitude", "year"])


def test_longitudes_wrap():
    places = 10 * X + [175, 40]
    Read(places).new(places - [360, 0], periodic=True)
    with pytest.warns(DataWarning, match="far outside"):
        Read(places).new(places - [180, 0], periodic=True)


STANDARD = (DEPTH - DEPTH.mean()) / DEPTH.std()


@pytest.mark.parametrize(
    ("argument", "fitted", "new"),
    [
        ("covariates", STANDARD, DEPTH),
        ("covariates", DEPTH, STANDARD),
        ("covariates", DEPTH, np.log(DEPTH)),
        ("covariates", 100 * X[:, 1], X[:, 1]),
        ("covariates", EFFORT, EFFORT + 273),
        ("covariates", DEPTH, np.r_[DEPTH[1:], -999]),
        ("noise_covariates", np.column_stack([DEPTH, EFFORT]), np.column_stack([EFFORT, DEPTH])),
        ("offset", np.log(EFFORT), EFFORT),
        ("offset", math.log(30), 30),
        ("errors", 0.01, 10),
    ],
)
def test_new_arguments_on_another_scale_are_named(argument, fitted, new):
    read = Read(**{argument: fitted})
    read.new(**{argument: fitted})
    with pytest.warns(DataWarning, match=argument):
        read.new(**{argument: new})
    read.schema.read_new(read.table, X, {argument: new}, warn=False)


def test_swapped_covariates_and_a_wild_offset_are_named():
    covariates = X + np.array([0, 2.5])
    with pytest.warns(DataWarning, match="swapped"):
        Read(covariates=covariates).new(covariates=covariates[:, ::-1])
    with pytest.warns(DataWarning, match="offset is -9999"):
        Read(offset=np.log(EFFORT)).new(offset=-9999.0)
    with pytest.warns(DataWarning, match="exposure"):
        check_offset(torch.ones(N), torch.full((N,), 1000.0), log_link=True)


def test_what_may_be_chance_or_choice_passes():
    Read([0.0, 1.0], [0.0, 0.1], errors=1.0)
    Read(covariates=np.r_[X[1:, 0], 99])
    read = Read(covariates=np.r_[0, DEPTH[1:]])
    read.new(X / 20, covariates=DEPTH / 100)
    read.new(covariates=1.0)


def test_days_as_text_pair_with_the_same_days_as_datetimes():
    days = pd.date_range("2021", periods=N)
    y = pd.Series(Y, days)[::-1]
    same(Read(pd.Series(X[:, 0], days.astype(str)), y).table.y, Y)


@pytest.mark.parametrize("offset", [0.0, 1.0, math.log(4e6), np.log(2 * EFFORT), np.log(EFFORT / 1000)])
def test_other_exposures_pass(offset):
    Read(offset=np.log(EFFORT)).new(offset=offset)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": X[::-1], "covariates": np.r_[DEPTH[1:], -9999]}, "covariates is -9999 in row 59"),
        ({"covariates": np.r_[STANDARD[1:], -3.4e38]}, "marks missing data"),
        ({"covariates": np.r_[EFFORT[1:], 999.9].astype(np.float32)}, "marks missing data"),
        ({"covariates": TABLE.assign(feet=3.28 * DEPTH + 1)}, r"'feet' .* collinear with 'depth'"),
        ({"covariates": TABLE.assign(catch=Y)}, "'catch' of covariates is y itself"),
        ({"covariates": ["mud ", *SOIL[1:]]}, "differ only by spaces"),
        ({"errors": 100 * EFFORT}, "errors must be standard deviations"),
        ({"x": SITES.assign(zone=pd.Categorical(np.arange(N) % 3))}, "'zone' of x is categorical"),
    ],
)
def test_suspect_arguments_of_the_fit_are_named(given, message):
    with pytest.warns(DataWarning, match=message):
        Read(**given)


@pytest.mark.parametrize(("low", "high"), [(1, 6), (2, 15), (1000, 90_000)])
@pytest.mark.parametrize("seed", range(5))
def test_an_exposure_is_told_from_its_logarithm(low, high, seed):
    rng = np.random.default_rng(seed)
    exposure = torch.tensor(rng.uniform(low, high, 400))
    y = torch.tensor(rng.poisson(exposure.numpy() / low * rng.lognormal(0, 0.7, 400))).double()
    check_offset(y, exposure.log(), log_link=True)
    with pytest.warns(DataWarning, match=r"log\(exposure\)"):
        check_offset(y, exposure, log_link=True)


def test_an_offset_far_wider_than_y_is_named():
    y = torch.tensor(Y)
    check_offset(y, y + 1000, log_link=False)
    with pytest.warns(DataWarning, match="offset runs from"):
        check_offset(y, 1000 * y, log_link=False)


@pytest.mark.parametrize("read_csv", [pd.read_csv, lambda path: pl.read_csv(path, infer_schema_length=None)])
@pytest.mark.parametrize(
    ("name", "y", "covariates"),
    [("pcod", "density", ["depth", "depth_scaled", "depth_scaled2"]), ("meuse", "zinc", ["dist", "soil"])],
)
def test_real_surveys_and_their_grids_pass_whole_and_in_tiles(read_csv, name, y, covariates):
    survey = read_csv(data_file(f"{name}.csv"))
    grid = read_csv(data_file(f"{name}_grid.csv"))
    read = Read(survey[["x", "y"]], survey[y], covariates=survey[covariates])
    for tile in [grid, *(grid[start : start + 20] for start in range(0, len(grid), 400))]:
        read.new(tile, covariates=tile)
