from diffmix.core import plotting


def test_a_figure_says_when_it_leaves_panels_out():
    figure, _ = plotting.panels(2)
    plotting.say_if_cut(figure, 2, "series")
    assert figure.get_suptitle() == ""
    plotting.say_if_cut(figure, 5, "series")
    assert figure.get_suptitle() == "2 of 5 series"
