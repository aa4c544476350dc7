from pathlib import Path

import pytest

from controller import InputError
from controller.reports.figures import figure_bytes, new_figure, plain, plot_format


def drawn(label="curve"):
    figure = new_figure(2, 2)
    axes = figure.subplots()
    axes.plot([0, 1], label=plain(label))
    axes.legend()
    return figure


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.b.svg", b"<?xml")])
def test_the_name_chooses_the_format_and_the_same_plot_is_the_same_file(name, start):
    content = figure_bytes(drawn(), plot_format(Path(name)))
    assert content.startswith(start) and b"/Type3" not in content
    assert content == figure_bytes(drawn(), plot_format(Path(name)))


def test_another_format_is_refused():
    with pytest.raises(InputError, match=r"a\.jpg: .*\.png, \.pdf or \.svg"):
        plot_format(Path("a.jpg"))


@pytest.mark.parametrize("label", [r"$\nonsense$", "_first"])
def test_a_label_is_drawn_as_it_was_written(label):
    figure = drawn(label)
    figure_bytes(figure)
    assert len(figure.axes[0].get_legend().get_texts()) == 1
