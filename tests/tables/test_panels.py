"""Several series, in each form that users hold them. Each gets what a plain loop gives it."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import constrainkf as ck
from models import random_model, walk
from support import close, gappy

pytestmark = pytest.mark.filterwarnings("error::constrainkf.ConstraintWarning")
MODEL, _ = random_model(0)
ENGINES = ["stepping", *["compiled"] * bool(find_spec("numba"))]
both = pytest.mark.parametrize("run", [ck.filter_many, ck.smooth])
LENGTHS = {"north": 5, "east": 2, "south": 7, "west": 1}


def level(n=1, **options):
    return ck.constrain(walk([0] * n, P=1e6).build(), ck.Bounds(0), **options)


def wrapped(*constraints):
    kf = ck.constrain(MODEL.build(), constraints or ck.fixed_sum(1))
    kf.B = np.eye(4, 1)
    return kf


def tables(seed=0, lengths=LENGTHS):
    return {
        key: pd.DataFrame(
            (3 * gappy((n, 2), seed + i)).round(),
            pd.date_range("2024-01-01", periods=n + i, name="day")[i:],
            ["p", "q"],
        )
        for i, (key, n) in enumerate(lengths.items())
    }


def long(parts):
    return pd.concat(parts, names=["shop"])


def means(result):
    return result.to_frame().xs("mean", axis=1, level=1)


@both
def test_one_shop_does_not_leak_into_the_next(run):
    index = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["shop", "day"])
    close(means(run(level(), pd.Series([100, 100, 1, 1], index)))[0], [100, 100, 1, 1], 1e-3)


FORMS = {
    "long": long,
    "interleaved": lambda parts: long(parts).sort_index(level="day", sort_remaining=False),
    "time first": lambda parts: long(parts).swaplevel(),
    "dict": lambda parts: parts,
    "groups": lambda parts: long(parts).reset_index("shop").groupby("shop"),
    "groups of a level": lambda parts: long(parts).groupby(level="shop"),
    "chosen columns": lambda parts: (
        long(parts).reset_index("shop").assign(note="x").groupby("shop", as_index=False)[["p", "q"]]
    ),
    "categories": lambda parts: (
        (table := long(parts).reset_index("shop"))
        .assign(shop=pd.Categorical(table.shop, ["closed", *sorted(parts)]))
        .groupby("shop", observed=False)
    ),
}


@both
@pytest.mark.parametrize("form", FORMS)
def test_each_form(run, form):
    parts = tables()
    zs = FORMS[form](parts)
    result = pickle.loads(pickle.dumps(run(wrapped(), zs)))
    frame = result.to_frame()
    assert frame.index.equals(zs.index if isinstance(zs, pd.DataFrame) else long(parts).index)
    assert result.x.shape == (4, 7, 4) and np.isnan(result.x).sum() == 4 * (28 - 15)
    assert np.isnan(result.P).sum() == 16 * (28 - 15)
    for key, table in parts.items():
        own = frame.xs(key, level=int(form == "time first"))
        close(own, run(wrapped(), table.to_numpy()).to_frame())


@given(
    st.integers(0, 2**16),
    st.sampled_from([*FORMS, "list", "polars", "polars groups", "arrow"]),
    st.sampled_from(["float64", "float32", "Int64", "Float64", "object", "str"]),
)
def test_a_shuffled_table_gives_the_clean_result_or_a_message(seed, form, dtype):
    rng = np.random.default_rng(seed)
    clean = tables(seed, {f"shop {i}": rng.integers(1, 6) for i in range(rng.integers(1, 5))})
    keys = rng.permutation(list(clean)).tolist()
    parts = {key: clean[key].astype("Float64").astype(dtype) for key in keys}
    parts = {
        k: t[["q", "p"]] if i and rng.random() < 0.5 else t
        for i, (k, t) in enumerate(parts.items())
    }
    if form in FORMS:
        zs = FORMS[form](parts)
    elif form == "list":
        zs = list(parts.values())
    else:
        library = pytest.importorskip("pyarrow" if form == "arrow" else "polars")
        make = library.table if form == "arrow" else library.DataFrame
        columns = {
            k: {c: [None if pd.isna(v) else v for v in t[c]] for c in t} for k, t in parts.items()
        }
        zs = {key: make(own) for key, own in columns.items()}
        if form == "polars groups":
            named = [t.select("p", "q", shop=library.lit(key)) for key, t in zs.items()]
            zs = library.concat(named, how="vertical_relaxed").group_by("shop")
    try:
        result = ck.filter_many(wrapped(), zs, engine="stepping")
    except ck.ConstraintError as error:
        assert dtype == "str" and "holds text" in str(error) and "the column '" in str(error)
        return
    for i, key in enumerate(keys):
        kf, found = (
            wrapped(),
            means(result).xs(i if form == "list" else key, level=int(form == "time first")),
        )
        for z, x in zip(clean[key].to_numpy(), found.to_numpy(), strict=True):
            MODEL.step(kf, z)
            close(x, kf.x)


@both
def test_padding_never_constrains(run):
    """A future that must fall to the bound would pull the short series down."""
    kf = ck.constrain(walk([9], Q=1e-2).build(), ck.Bounds(0), ck.ChangeBounds(upper=-1))
    zs = [[9.0, 8], [9.0, 8, 7, 6, 5, 4, 3, 2, 1]]
    result = run(kf, zs)
    for i, z in enumerate(zs):
        close(result.x[i, : len(z)], run(kf, z).x)
    assert result.to_frame().index.tolist()[:3] == [(0, 0), (0, 1), (1, 0)]
    close(run(kf, [zs[0], zs[0]]).x[1], result.x[0, :2])
    assert np.isnan(run(kf, [zs[0], []]).x[1]).all()


def own_models(parts, seed=0):
    rng = np.random.default_rng(seed)
    each = {key: [random_model(rng.integers(99))[0] for _ in t.index] for key, t in parts.items()}
    options = {
        f"{name}s": {key: np.array([getattr(m, name) for m in own]) for key, own in each.items()}
        for name in "FQHR"
    }
    return options | {
        "us": {key: rng.normal(size=len(table)) for key, table in parts.items()},
        "x0": {key: rng.normal(size=4) for key in parts},
    }


@both
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("form", ["dict", "list", "rows", "labels", "workers"])
def test_each_series_has_its_own_model(run, engine, form):
    parts = tables(lengths={f"shop {i}": 1 + 5 * i % 7 for i in range(19)})
    options, zs = own_models(parts), long(parts)
    own = {name: dict(reversed(each.items())) for name, each in options.items()}
    if form == "list":
        own = {name: list(each.values()) for name, each in options.items()}
    elif form in ("rows", "labels"):
        zs = zs.sort_index(level="day", sort_remaining=False)
        for name in own.keys() - {"x0"}:
            column = pd.Series([v for key in parts for v in options[name][key]], long(parts).index)
            own[name] = column[::-1] if form == "labels" else np.array([*column[zs.index]])
        own["x0"] = pd.DataFrame(own["x0"]).T
    with ThreadPoolExecutor(2) as pool:
        result = run(
            wrapped(), zs, engine=engine, executor=pool if form == "workers" else None, **own
        )
    assert result.engine == engine
    for i, (key, table) in enumerate(parts.items()):
        inputs = {name: each[key] for name, each in options.items()}
        alone = run(wrapped(), table, engine="stepping", **inputs)
        close(result.to_frame().loc[key], alone.to_frame())
        close(result.log_likelihood[i], alone.log_likelihood)


@pytest.mark.parametrize("steps", [2, 3])
def test_a_first_axis_for_the_series(steps):
    rng = np.random.default_rng(0)
    zs, Hs = rng.normal(size=(3, steps, 2)), rng.normal(size=(3, steps, 2, 4))
    Qs = np.arange(1, 4)[:, None, None, None] * MODEL.Q  # one for all of a series' steps
    result = ck.filter_many(wrapped(), zs, Hs=Hs, Qs=Qs)
    for i in range(3):
        close(result.x[i], wrapped().batch_filter(zs[i], Hs=Hs[i], Qs=[Qs[i, 0]] * steps)[0])


@both
def test_inputs_by_time_and_constraints_by_series(run):
    parts = tables()
    days = pd.date_range("2023-12-25", periods=20)
    us = pd.Series(np.arange(20.0), days)[::-1]
    limits = {
        k: [ck.Bounds(i + j) for j in range(len(t))] for i, (k, t) in enumerate(parts.items())
    }
    column = pd.Series([c for own in limits.values() for c in own], long(parts).index)[::-1]
    for constraints in (limits, column):
        frame = run(wrapped(), long(parts), us=us, constraints=constraints).to_frame()
        for key, table in parts.items():
            alone = run(wrapped(), table, us=us[table.index].to_numpy(), constraints=limits[key])
            close(frame.loc[key], alone.to_frame())


@pytest.mark.parametrize("engine", ENGINES)
def test_gates_innovations_and_summaries(engine):
    zs = [np.full((n, 1), 5.0) for n in (30, 12, 20)]
    zs[1][7] = 90
    result = ck.filter_many(level(gate=1e-4), zs, innovations=True, engine=engine)
    assert np.argwhere(result.gated).tolist() == [[1, 7, 0]]
    assert np.isnan(result.S).sum() == 28 and len(result.to_frame(of="measurements")) == 62
    assert ck.summarize(pickle.loads(pickle.dumps(result))).steps == 62
    close(ck.smooth(level(gate=1e-4), zs).x[1, :12], 5, 1e-4)


def test_fit_adds_up_the_series():
    parts = tables(lengths={"a": 30, "b": 20})
    whole = ck.fit(wrapped(), long(parts), None, None).fit_report.log_likelihood
    close(
        whole,
        sum(ck.fit(wrapped(), t, None, None).fit_report.log_likelihood for t in parts.values()),
    )


def test_the_picture():
    zs = long(tables()).sort_index(level="day")
    result = ck.filter_many(wrapped(ck.Bounds(-1)), zs)
    figure = ck.plot_run(result, [0], measurements={0: zs.p[::-1]})
    figure.canvas.draw()
    lines = figure.axes[0].lines
    (south,) = (i for i, line in enumerate(lines) if line.get_label() == "south")
    close(lines[south].get_ydata(), means(result).loc["south", 0])
    close(lines[south + 1].get_ydata(), zs.p["south"])
    assert (lines[south].get_xdata() == zs.loc["south"].index).all()
    with pytest.raises(ck.ConstraintError, match="no row for"):
        ck.plot_run(result, measurements={0: zs.p[1:]})


def test_several_levels_of_keys_or_of_time():
    index = pd.MultiIndex.from_product([["n", "s"], [7, 9], [2020, 2021], [1, 2, 3]])
    zs = pd.Series(np.arange(24.0), index.set_names(["region", "shop", "year", "month"]))
    assert ck.filter_many(level(), zs).x.shape == (8, 3, 1)
    parts = {key: part.droplevel([0, 1, 2]) for key, part in zs.groupby(level=[0, 1, 2])}
    assert ck.filter_many(level(), parts).to_frame().index.nlevels == 4
    with pytest.raises(ck.ConstraintError, match=r"'shop'.*group by it too"):
        ck.filter_many(level(), zs.groupby(level="region"))


def test_a_result_that_an_earlier_release_stored():
    parts = list(tables(lengths={"a": 3, "b": 3}).values())
    result = ck.filter_many(wrapped(), parts)
    state = {name: vars(result)[name] for name in ("x", "P", "log_likelihood", "engine", "_bounds")}
    old = object.__new__(ck.ManyResult)
    old.__setstate__(state | {"_indexes": [table.index for table in parts]})
    pd.testing.assert_frame_equal(old.to_frame(), result.to_frame())


@pytest.mark.parametrize(
    ("zs", "options", "message"),
    [
        ({"p": [1, 2], "q": [3, 4]}, {}, r"pandas\.DataFrame\(zs\)"),
        ([np.ones((2, 2)), np.ones((3, 3))], {}, "2 to 3 entries"),
        (long(tables()).reset_index("shop"), {}, r"table\.groupby\('shop'\)"),
        (long(tables()).assign(k=[None] + [1] * 14).groupby("k"), {}, "no key"),
        (tables(), {"x0": {"north": np.zeros(4)}}, "nothing for the series 'east'"),
        (tables(), {"Qs": [[1] * 5, [1] * 3, [1] * 7, [1]]}, "Qs of series 'east' has 3"),
        (tables(), {"Qs": [[1] * 5, [1, -1], [1] * 7, [1]]}, r"series 'east': Qs\[1\] is not"),
        (tables() | {"west": [[1, np.inf]]}, {}, "series 'west', step 0"),
    ],
)
def test_bad_panels(zs, options, message):
    with pytest.raises(ck.ConstraintError, match=message):
        ck.filter_many(wrapped(), zs, **options)


def test_batch_filter_runs_one_series():
    with pytest.raises(ck.ConstraintError, match="filter_many"):
        wrapped().batch_filter(long(tables()))
    south = long(tables()).loc[["south"]]
    close(wrapped().batch_filter(south)[0], ck.filter_many(wrapped(), south).x[0])
