import hashlib
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import np_lightning as npl
from np_lightning.report import plot_milder_noise, plot_scores, write_report
from tests.draws import draw
from tests.expect import CHANCE, PICKED, TIES, may_warn

SCORES, LABELS, TRUE = draw(np.random.default_rng(0), 600, 600)
AUDIT = {position: TRUE[position] for position in range(0, 1200, 3)}


@pytest.mark.parametrize(
    ("scores", "options", "pictures"),
    [
        (SCORES, {"m0": 0.95, "m1": 0.05, "protected": 1}, 3),
        (SCORES, {"rule": "exact", "audit": AUDIT}, 3),
        (SCORES, {"rule": "audited", "audit": AUDIT}, 2),
        (SCORES * 0, {}, 2),
    ],
)
@may_warn(PICKED, TIES, *CHANCE)
def test_page_is_offline_and_keeps_names_as_text(scores, options, pictures):
    calibration = npl.calibrate(scores, LABELS, alpha=0.1, delta=0.1, **options)
    named = replace(calibration, class_names=("<script>a</script>", r"$\oops$"), warnings=("<b>mind</b>",))
    write_report(named, "r.html", title="<i>.ckpt")
    page = Path("r.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == pictures
    assert not any(markup in page for markup in ("<script", "<b>", "<i>", "http:", "https:"))
    assert all(text in page for text in ("&lt;b&gt;mind", "&lt;script&gt;", str(calibration.threshold)))


@pytest.mark.parametrize("protected", [0, 1])
def test_plots_are_on_the_users_scale(protected):
    calibration = npl.calibrate(
        SCORES + 10, LABELS, alpha=0.1, delta=0.1, m0=0.95, m1=0.05, protected=protected
    )
    shares, edges, _ = plot_scores(calibration, Figure().add_subplot()).patches[0].get_data()
    assert shares @ (edges[1:] + edges[:-1]) / 2 == pytest.approx(
        10 + SCORES[protected == LABELS].mean(), abs=0.1
    )
    assert plot_milder_noise(calibration).lines[0].get_ydata()[0] == pytest.approx(
        calibration.threshold, abs=0.2
    )


def page_of(calibration):
    write_report(calibration, "r.html", data="<ward 3>")
    return " ".join(Path("r.html").read_text().split())


@may_warn(PICKED)
def test_the_page_has_what_a_reviewer_needs():
    plain = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, rule="exact")
    flagged = plain.predict(SCORES) == 0
    page = page_of(plain)
    assert (
        f"{flagged[:600].sum()} of 600</td><td>{flagged[600:].sum()} of 600</td><td>{flagged.mean():.1%}"
        in page
    )
    assert all(
        text in page for text in ("No warnings", "A condition on the labels", "&lt;ward 3&gt;", "<strong>m0")
    )
    audited = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, rule="audited", audit=AUDIT)
    assert f"{np.sum(TRUE[::3] != LABELS[::3])} of 400 re-checked" in page_of(audited)


def test_heads_subgroups_and_protected_items_alone():
    site, both = np.array(["<a>", "b"])[np.arange(1200) % 2], np.column_stack([SCORES, SCORES])
    options = {"alpha": 0.1, "delta": 0.1, "rule": "original", "subgroups": site}
    heads = npl.calibrate_multilabel(
        both, np.column_stack([LABELS, TRUE]), head_names=["<x>", "y"], **options
    )
    page = page_of(heads)
    assert (page.count("data:image/png"), page.count("(sets it)"), "<x>" in page, "<a>" in page) == (
        2,
        2,
        False,
        False,
    )
    assert "unknown" in page_of(npl.calibrate(SCORES, np.zeros(1200), **options))


def test_the_legend_is_clear_of_the_axes_and_has_no_missing_letters():
    named = replace(npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1), class_names=("腫瘍", "normal"))
    ax = plot_scores(named, Figure().add_subplot())
    ax.figure.savefig("p.png")  # a missing letter would warn
    assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1
    assert "腫瘍" in page_of(named)


@may_warn(PICKED)
def test_a_calibration_from_arrays_is_dated_and_says_what_was_counted():
    calibration = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, rule="audited", audit=AUDIT)
    write_report(calibration, "r.html")
    page, flagged = Path("r.html").read_text(), np.mean(SCORES[list(AUDIT)] <= calibration.threshold)
    assert f"<dt>Calibrated</dt><dd>{calibration.provenance.date}, by np-lightning {npl.__version__}" in page
    assert f"{flagged:.1%} of those re-checked" in page


def test_arrays_are_hashed_as_a_reviewer_would_hash_them():
    settings = {"alpha": 0.1, "delta": 0.1}
    digest = hashlib.sha256(struct.pack(f"<{len(SCORES)}d", *SCORES)).hexdigest()
    for scores in (SCORES, SCORES.tolist(), SCORES[:, None]):
        write_report(npl.calibrate(scores, LABELS, **settings), "r.html")
        assert digest in Path("r.html").read_text()
    scores, labels = np.column_stack([SCORES, [None] * len(SCORES)]), np.column_stack([LABELS] * 2)
    assert npl.calibrate_multilabel(scores, labels, **settings, leave_out=[1]).provenance.digest == digest
    labels = np.arange(1_000_001) % 2
    write_report(npl.calibrate(np.random.default_rng(0).normal(2 * labels), labels, **settings), "r.html")
    assert "<dt>Scores, SHA-256</dt><dd>Not recorded." in Path("r.html").read_text()
