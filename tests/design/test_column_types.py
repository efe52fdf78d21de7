"""Labels of unlike types that mean one thing, and those that only look as if they did."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gpuirls
from tests.support import close, on_ranks, same_fit, table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = table(2400)[["y", "a", "f", "shop", "visit", "cluster"]]
HALF = DATA.index < len(DATA) // 2


@pytest.mark.parametrize("formula", ["y ~ a | f", "y ~ a + C(f)"])
@pytest.mark.parametrize("is_text", [DATA.index % 2 == 0, HALF], ids=["interleaved", "in other chunks"])
def test_a_number_and_its_text_are_one_level(formula, is_text):
    data = DATA.assign(f=DATA.f.astype(object).mask(is_text, DATA.f.astype(str)))
    fit, expected = gpuirls.glm(formula, data, memory_limit="1MB"), gpuirls.glm(formula, DATA)
    same_fit(fit, expected)
    close(fit.predict(DATA), expected.predict())


@pytest.mark.parametrize("first", [2**53, 10**19, 10**30])
@pytest.mark.parametrize("kind", ["integers", "decimals", "Arrow"])
def test_long_ids_stay_apart_as_keys_and_are_numbers_elsewhere(first, kind):
    ids = [first + f if kind == "integers" else Decimal(first + f) for f in DATA.f.tolist()]
    data = DATA.assign(id=pd.Series(ids, dtype=object), size=[own * (1 + at % 7) for at, own in enumerate(ids)])
    data = pa.table(data) if kind == "Arrow" else data
    same_fit(gpuirls.glm("y ~ a | id", data), gpuirls.glm("y ~ a | f", DATA))
    sizes = DATA.assign(size=first * (1.0 + DATA.index % 7))
    same_fit(gpuirls.glm("y ~ size + np.log(size)", data), gpuirls.glm("y ~ size + np.log(size)", sizes), 1e-6)


@pytest.mark.parametrize("scale", [2, 10, 18])
def test_a_decimal_is_the_float_that_it_spells(scale):
    from gpuirls.sources.columns import from_arrow

    prices = [Decimal(cents).scaleb(-2) for cents in range(10_000)]
    assert from_arrow(pa.array(prices, pa.decimal128(30, scale)), "price").tolist() == list(map(float, prices))


def test_a_fit_on_dates_predicts_from_any_type_of_them_also_once_saved(tmp_path):
    days = pd.Series([datetime.date(2021, 3, day) for day in DATA.f])
    forms = [days, pd.to_datetime(days)]
    for formula in ("y ~ C(day)", "y ~ a | day"):
        for fitted in forms:
            (fit := gpuirls.glm(formula, DATA.assign(day=fitted))).save(tmp_path / "fit")
            for new in (DATA.assign(day=own) for own in forms):
                close(gpuirls.load(tmp_path / "fit").predict(pa.table(new)), fit.predict())
    later = gpuirls.glm("y ~ I(day > '2021-03-01')", DATA.assign(day=days))
    close(later.params, gpuirls.glm("y ~ I(f > 1)", DATA).params)


def test_booleans_and_their_numbers_are_the_same_levels():
    fit = gpuirls.glm("y ~ C(high)", DATA.assign(high=1.0 * (DATA.f > 1)))
    close(fit.predict(DATA.assign(high=DATA.f > 1)), fit.predict())


def test_a_comparison_of_text_with_a_number_is_understood_or_refused():
    close(gpuirls.glm("y ~ I(f == '2')", DATA).params, gpuirls.glm("y ~ I(f == 2)", DATA).params)
    for term in ("I(shop != 2)", "np.isin(shop, [1, 2])", "I(f == 'two')"):
        with pytest.raises(gpuirls.DataError, match="is compared with"):
            gpuirls.glm(f"y ~ {term}", DATA)


def test_reading_options_hold_for_a_table_in_memory():
    data = DATA.assign(a=DATA.a.mask(HALF, -99.9).astype(np.float32), shop=DATA.shop.mask(DATA.index > 2000, "?"))
    before = data.copy()
    with pytest.warns(UserWarning, match="incomplete"):
        fit = gpuirls.glm("y ~ a + shop + f", data, na_values=[-99.9, "?"], text_columns=["f"])
    close(fit.params, gpuirls.glm("y ~ a + shop + C(f)", data[~HALF & (DATA.index <= 2000)]).params, 1e-6)
    pd.testing.assert_frame_equal(data, before)
    with pytest.warns(UserWarning, match="not to X and y"):
        gpuirls.glm(DATA[["a"]], DATA.y, na_values=-99)
    with pytest.warns(UserWarning, match="not a dict"):
        gpuirls.glm("y ~ a", DATA, na_values={"a": [-99]})


@pytest.mark.parametrize(
    "values, gap",
    [
        (["01", "1", "x"], "01"),
        ([2**60 + 1, 2**60, 5], 2**60 + 1),
        (np.float32([1e20, 1, 2]), 1e20),
        ([datetime.date(2020, 1, day) for day in (1, 2, 3)], "2020-01-01"),
        (pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-03"]), "2020-01-01"),
    ],
)
def test_na_values_takes_out_just_what_it_names(values, gap):
    data = pa.table({"y": DATA.y, "k": pd.Series(values).take(DATA.f - 1).to_numpy()})
    with pytest.warns(UserWarning, match="incomplete"):
        assert gpuirls.glm("y ~ C(k)", data, na_values=[gap]).nobs == (DATA.f > 1).sum()


def test_the_users_function_gets_dates_as_the_table_holds_them():
    holidays = [datetime.date(2021, 3, 1)]
    data = DATA.assign(day=[datetime.date(2021, 3, day) for day in DATA.f])

    def is_holiday(days):
        return np.array([day in holidays for day in days])

    close(gpuirls.glm("y ~ is_holiday(day)", data).params, gpuirls.glm("y ~ I(f == 1)", DATA).params)


RATINGS = np.array(["poor", "fair", "good"])[DATA.f - 1]


def test_an_order_that_is_only_the_alphabets_gets_a_warning_and_a_chosen_one_none():
    data = DATA.assign(rating=pd.Categorical(RATINGS))
    for arguments in (("rating ~ a", data), ("rating ~ a", gpuirls.Dataset(data)), (data[["a"]], data.rating)):
        with pytest.warns(UserWarning, match="ranked by the alphabet"):
            gpuirls.glm(*arguments, family="ordinal")
    with pytest.warns(UserWarning, match="depend on the order"):
        gpuirls.glm("y ~ C(rating, contr.poly)", DATA.assign(rating=RATINGS))
    for chosen in (pd.Categorical(RATINGS, ["poor", "fair", "good"]), pd.Categorical(RATINGS, ordered=True)):
        gpuirls.glm("rating ~ a", DATA.assign(rating=chosen), family="ordinal")
        gpuirls.glm("y ~ C(rating, contr.diff)", DATA.assign(rating=chosen))


@pytest.mark.parametrize("options", [{"absorb": "shop"}, {"cov": "cluster", "groups": ["cluster", "shop:cluster"]}])
def test_keys_that_look_alike_get_a_warning(options):
    with pytest.warns(UserWarning, match="both '(south|South.)' and '(south|South.)'"):
        gpuirls.glm("y ~ a", DATA.assign(shop=DATA.shop.mask(DATA.index == 9, "South.")), **options)


@pytest.mark.parametrize("operator", "+*")
def test_clusters_that_are_computed_from_two_columns_get_a_warning(operator):
    with pytest.warns(UserWarning, match=r"groups=\['cluster', 'visit'\]"):
        gpuirls.glm("y ~ a", DATA, cov="cluster", groups=f"cluster {operator} visit")
    with pytest.warns(UserWarning, match=r"absorb=\['f', 'visit'\]"):
        gpuirls.glm(f"y ~ a | (f {operator} visit)", DATA)
    gpuirls.glm("y ~ a", DATA, cov="cluster", groups="10 * cluster + visit")


def test_a_rank_with_as_many_rows_as_there_are_terms():
    on_ranks(
        2,
        """
        from tests.support import table
        data, options = table(), {"cov": "cluster", "groups": ["cluster:shop"]}
        fit = gpuirls.glm("y ~ a", data[1:] if comm.rank else data[:1], comm=comm, **options)
        close(fit.bse, gpuirls.glm("y ~ a", data, **options).bse)
        """,
    )


def test_a_remainder_and_quoted_operators_after_the_bar():
    data = DATA.assign(**{"a|b": DATA.f})
    same_fit(
        gpuirls.glm("y ~ a | (cluster % 5) + `a|b`", data),
        gpuirls.glm("y ~ a | k + f", data.assign(k=data.cluster % 5)),
    )
