"""The chart of recall against speed."""

import pytest

from nnsembed.bench.plots import plot_recall_against_speed

figure = pytest.importorskip("matplotlib.figure")


def test_efforts_are_labelled_where_there_is_room_and_recall_ends_at_one(tmp_path, monkeypatch):
    trials = [
        ("nnsembed", "--effort 1", 0.5, 9000),
        ("nnsembed", "--effort 4", 0.9, 5000),
        ("nnsembed", "--effort 5", 0.901, 4990),
        ("nnsembed", "--effort 30", 1.0, 1000),
        ("nnsembed scan", "exact", 1.0, 100),
    ]
    keys, saved = ("method", "setting", "recall", "queries_per_second"), []
    monkeypatch.setattr(figure.Figure, "savefig", lambda drawn, *_, **__: saved.append(drawn))
    rows = [dict(zip(keys, trial, strict=True)) for trial in trials]
    plot_recall_against_speed(tmp_path / "curve.png", {"title": rows})
    (axes,) = saved[0].axes
    assert axes.get_xlim()[1] == 1
    assert [text.get_text() for text in axes.texts] == ["4", "30"]
    assert "--effort" in saved[0].legends[0].get_texts()[0].get_text()
