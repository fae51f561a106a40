"""What a notebook shows, and the summary of a batch."""

import numpy as np
import pandas as pd
import pytest
from common import T, decay, noisy_decay
from sklearn import config_context

import skinv
from skinv import BatchInverter, BootstrapCI, FitWarning, GroupedInverter, NewtonInverter

MARKUP = "<img src=x>"


def html_of(estimator):
    html = estimator._repr_mimebundle_()["text/html"]
    assert html.partition("<style>")[0] == estimator._repr_html_().partition("<style>")[0]
    return html


def test_a_fit_shows_its_parameters_without_calling_the_model():
    calls = []
    fit = NewtonInverter(lambda t, a, k: calls.append(1) or a * np.exp(-k * t), [1, 1])
    assert "std. error" not in html_of(fit)
    fit.fit(T, noisy_decay())
    calls.clear()
    html = fit._results_as_html()
    assert f"<td>k</td><td>{fit.params_[1]:.6g}</td><td>{fit.stderr_[1]:.6g}</td>" in html
    assert html in html_of(fit) and "Warning" not in html
    with config_context(display="text"):
        assert not hasattr(fit, "_repr_html_") and "text/html" not in fit._repr_mimebundle_()
    calls.clear()
    fit._results_as_html()
    assert not calls


def test_doubts_are_shown_and_the_users_text_is_escaped():
    with pytest.warns(FitWarning):
        fit = NewtonInverter(lambda x, m: (m[0] + m[1]) * x[:, 0], {MARKUP: 1, "b": 2}).fit(T, T)
    table = pd.DataFrame({"t": np.tile(T, 2), "who": np.repeat([MARKUP, "b"], len(T))})
    grouped = GroupedInverter(NewtonInverter(decay), "who").fit(table, np.tile(noisy_decay(), 2))
    assert "do not determine" in html_of(fit)
    for html in map(html_of, (fit, grouped)):
        assert MARKUP not in html and "<td>&lt;img src=x&gt;</td>" in html


def test_every_kind_of_estimator_has_a_table():
    kernel = np.random.default_rng(0).normal(size=(90, 40))
    fits = [
        skinv.TikhonovRegressor().fit(kernel, kernel @ np.ones(40) + kernel[::-1, 0]),
        skinv.TikhonovRegressor(1.0).fit(kernel, kernel[:, :2]),
        BootstrapCI(NewtonInverter(decay), 50, random_state=0).fit(T, noisy_decay()),
        BatchInverter(NewtonInverter(decay), T).fit([noisy_decay()] * 2),
    ]
    assert all("<th>parameter</th>" in html_of(fit) for fit in fits)
    assert "and 10 more" in html_of(fits[0])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_summary_of_a_batch_counts_its_fits_and_leaves_out_the_failures():
    sets = np.exp(-np.outer([1, 2, 3, np.nan], T))
    batch = BatchInverter(NewtonInverter(lambda t, k: np.exp(-k * t), [1]), T)
    lines = batch.fit(sets).summary().splitlines()
    assert lines[0] == "BatchInverter: 4 data sets, 3 converged, 3 trusted"
    assert lines[4].split()[:4] == ["k", "2", "1.1", "2.9"]
    assert f"  1 x {batch.message_[3]}" in lines
