"""What a data frame says beyond its numbers: names, categories, dates and durations."""

from datetime import timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tmap_gpu
from tmap_gpu import estimators

from . import optional, reference

pd, pl, pa = map(optional.module, ("pandas", "polars", "pyarrow"))

pytestmark = pytest.mark.filterwarnings("error")
A, B, GAMMA = reference.problem(50, 4)
NAMES, SHUFFLED = ["z", "y", "x", "w"], [2, 0, 3, 1]
PER_COLUMN = {"penalty_weights": [0.0, 9, 1, 4], "groups": [0, 0, 1, 2], "bounds": [0.01, 9, 0.02, 0.03]}
FITS = {
    "solve": lambda X, **given: tmap_gpu.solve(X, B, GAMMA, **given).x,
    "path": lambda X, **given: tmap_gpu.solve_path(X, B, n_gammas=3, **given).x.toarray(),
    "many": lambda X, **given: tmap_gpu.solve_many(X, np.c_[B, -B], GAMMA, **given).x.toarray(),
    "gamma_max": lambda X, **given: tmap_gpu.gamma_max(X, B, **given),
    "Lasso": lambda X, **given: estimators.Lasso(0.01, **renamed(given)).fit(X, B).coef_,
    "LassoCV": lambda X, **given: estimators.LassoCV(alphas=3, **renamed(given)).fit(X, B).coef_,
    "logistic": lambda X, **given: (
        estimators.LogisticRegression(C=0.1, **renamed(given)).fit(X, np.sin(B * 99) > 0).coef_
    ),
    "lasso_path": lambda X, **given: estimators.lasso_path(X, B, alphas=3, **renamed(given))[1],
}


def renamed(given):
    return {"feature_groups" if name == "groups" else name: value for name, value in given.items()}


def table(library, **columns):
    return {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}[library](columns)


def argument(name, values):
    return {name: (-values, values) if name == "bounds" else values}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.parametrize("name", PER_COLUMN)
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_series_goes_by_the_columns_names(fit, name, library):
    X, values = table(library, **dict(zip(NAMES, A.T, strict=True))), np.array(PER_COLUMN[name])
    series = pd.Series(values, NAMES).iloc[SHUFFLED]
    assert_allclose(fit(X, **argument(name, series)), fit(A, **argument(name, values)), atol=1e-9)
    with pytest.raises(ValueError, match=rf"index of \w*{name}.*lacks 'z' and also has 'age'"):
        fit(X, **argument(name, series.rename({"z": "age"})))


def test_what_has_no_names_goes_by_position_and_numbers_can_be_names():
    weights = np.array(PER_COLUMN["penalty_weights"])
    expected = FITS["solve"](A, penalty_weights=weights)
    for columns, index in ((NAMES, None), (None, NAMES), (SHUFFLED, SHUFFLED)):
        found = FITS["solve"](pd.DataFrame(A, columns=columns), penalty_weights=pd.Series(weights, index))
        assert_allclose(found, expected)
    by_number = pd.Series(weights, SHUFFLED).sort_index()
    assert_allclose(FITS["solve"](pd.DataFrame(A, columns=SHUFFLED), penalty_weights=by_number), expected)


def test_a_solve_inside_a_callback_does_not_take_the_outer_names():
    def inner(_):
        tmap_gpu.solve(A[:, :2], B, GAMMA, penalty_weights=pd.Series({"p": 1.0, "q": 2.0}))

    assert tmap_gpu.solve(pd.DataFrame(A, columns=NAMES), B, GAMMA, callback=inner).n_iter


def test_a_start_and_the_groups_weights_go_by_name_too():
    X, x = pd.DataFrame(A, columns=NAMES), FITS["solve"](A)
    assert tmap_gpu.solve(X, B, GAMMA, x0=pd.Series(x, NAMES).iloc[SHUFFLED]).n_iter == 0
    found = FITS["solve"](X, groups=[5, 5, 7, 7], penalty_weights=pd.Series({7: 0.0, 5: 3.0}))
    assert_allclose(found, FITS["solve"](A, groups=2, penalty_weights=[3.0, 0.0]))


@pytest.mark.parametrize("fit", ["solve", "Lasso", "lasso_path"])
def test_codes_and_dates_are_read_as_numbers_with_a_warning(fit):
    codes, days = np.arange(50) % 4, np.datetime64("2020-01-01") + np.arange(50)
    with pytest.warns(UserWarning, match="categories in 'district'.*get_dummies") as caught:
        found = FITS[fit](table("pandas", a=A[:, 0], district=pd.Categorical(codes)))
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_allclose(found, FITS[fit](np.c_[A[:, 0], codes]))
    with pytest.warns(UserWarning, match="categories in 'district'"):
        FITS["Lasso"](table("polars", district=pl.Series(codes.astype(str), dtype=pl.Categorical)))
    for ticks in (days, days.astype("M8[ms]"), np.arange(50).astype("m8[ms]")):
        with pytest.warns(UserWarning, match="dates or durations in 'visit'.*days since"):
            FITS[fit](table("polars", a=A[:, 0], visit=ticks))


@pytest.mark.parametrize("fit", ["solve", "Lasso"])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_text_is_refused_by_its_columns_name(fit, library):
    with pytest.raises(TypeError, match="holds text in column 'town'"):
        FITS[fit](table(library, a=A[:, 0], year=["1999"] * 50, town=["Ely"] * 50))


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow", "structured"])
@pytest.mark.parametrize("event", [[True, False], [1, 0]])
@pytest.mark.parametrize("order", [1, -1])
def test_durations_are_survival_times(library, event, order):
    columns = dict(
        [("time", np.array([24, 48], "m8[h]").astype("m8[ms]")), ("event", np.array(event))][::order]
    )
    y = np.rec.fromarrays(columns.values()) if library == "structured" else table(library, **columns)
    model = estimators.CoxRegression(alpha=0.1).fit([[1.0], [0.0]], y)
    assert_allclose([*model.coef_, *tmap_gpu.solve([[1.0], [0.0]], y, 0.1, loss="cox").x], np.log(4))
    for times in (
        np.array([12, 36], "m8[h]"),
        [timedelta(0.5), timedelta(1.5)],
        model.event_times_ * [0.5, 1],
    ):
        assert_allclose(model.predict_cumulative_hazard_function([[1.0]], times), [[0, 0.8]], rtol=1e-6)
    assert_array_equal(model.score([[1.0], [0.0]], y), 1.0)


def test_missing_or_unexpected_durations_are_refused():
    with pytest.raises(ValueError, match="NaN or infinite, first in row 1"):
        tmap_gpu.gamma_max(np.eye(2), table("pandas", t=np.array([1, "NaT"], "m8[s]"), e=[1, 1]), loss="cox")
    model = estimators.CoxRegression().fit([[1.0], [0.0]], [[1, 1], [2, 0]])
    with pytest.raises(TypeError, match="times holds durations"):
        model.predict_survival_function([[1.0]], np.array([1], "m8[s]"))
