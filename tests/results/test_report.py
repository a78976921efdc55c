"""The report and the figures, from a record that needs no fit."""

import dataclasses
from html.parser import HTMLParser

import numpy as np
import pytest

import jmmc
from jmmc._results.record import Record

MARKUP = "<img src=x onerror=alert(1)><script>$\\oops{$"


def record():
    rng, times = np.random.default_rng(0), np.arange(4.0)
    return Record(
        draws={MARKUP: rng.normal(size=(4, 50)), "wide": rng.lognormal(0, 4, (4, 50))},
        warnings=[MARKUP],
        notes=[MARKUP, MARKUP],
        log_evidence=-3.0,
        log_evidence_error=np.inf,
        info={"method": "fit", "seed": 0, "versions": {}, "by": MARKUP, "time_label": MARKUP},
        diagnostics={},
        observed={MARKUP: np.tile(times, 2) + 1, "b": np.ones(8)},
        constants={"experiment": np.repeat([0, 1], 4), "time": np.tile(times, 2)},
        labels=[MARKUP, "other"],
        extras={
            "time": np.tile(times, (2, 1)),
            "quantiles": np.ones((2, 2, 5, 4)).cumsum(2),
            "doses": np.array([[1, 2.0]]),
        },
    )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_name_that_holds_markup_stays_text_and_nothing_is_fetched(tmp_path):
    result = jmmc.Result(record())
    result.save_report(tmp_path / "report.html")
    report, cell = (
        Page((tmp_path / "report.html").read_text(encoding="utf-8")),
        Page(result._repr_html_()),
    )
    for page in (report, cell):
        assert "script" not in page.tags and page.text.count(MARKUP) >= 4
        assert page.text.index("NOT OK") < page.text.index("wide") and "+/-" not in page.text
    assert len(report.sources) == 3 and not cell.sources
    assert all(source.startswith("data:image/png") for source in report.sources)


def test_choices_dates_doses_and_logarithmic_axes():
    info = record().info | {"first_date": "2024-03-01T00:00:00+00:00", "time_unit": "weeks"}
    result = jmmc.Result(dataclasses.replace(record(), info=info))
    (axis,) = result.plot_predictive("b", "other", log=True).axes
    assert (axis.get_yscale(), axis.get_ylabel()) == ("log", "b")
    (dose,) = (line for line in axis.lines if line.get_label() == "dose")
    assert dose.get_xdata()[0] == np.datetime64("2024-03-15")
    narrow, wide = result.plot_marginals().axes
    assert "10^" in wide.get_xticklabels()[0].get_text()
    assert "10^" not in narrow.get_xticklabels()[0].get_text()
    with pytest.raises(jmmc.InputError, match="experiments has 'nobody'"):
        result.plot_predictive(experiments=["nobody"])


def test_no_legend_lies_over_a_title():
    figure = jmmc.Result(record()).plot_predictive()
    figure.draw_without_rendering()
    titles = [*figure.texts, *(axis.title for axis in figure.axes)]
    box = figure.legends[0].get_window_extent()
    assert not any(box.overlaps(title.get_window_extent()) for title in titles)


def test_a_prior_that_spans_decades_is_drawn_on_a_logarithmic_axis():
    rng = np.random.default_rng(0)
    prior = np.column_stack([10 ** rng.uniform(-5, 5, 2000), abs(rng.normal(size=2000))])
    draws = {"rate": rng.lognormal(-3, 0.1, (4, 50)), "sd": abs(rng.normal(0, 0.3, (4, 50)))}
    stored = dataclasses.replace(record(), draws=draws, extras={"prior": prior})
    rate, sd = jmmc.Result(stored).plot_marginals().axes
    assert rate.get_xlim()[0] < np.log10(0.05) < rate.get_xlim()[1] < 0 == sd.get_xlim()[0]
