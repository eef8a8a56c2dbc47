"""Check that no text of a figure is cut off, too small, or on other text."""

import itertools


def texts_of(ax):
    texts = [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts]
    for side, axis in enumerate([ax.xaxis, ax.yaxis]):
        low, high = sorted(axis.get_view_interval())
        texts += [t for t in axis.get_ticklabels() if low <= t.get_position()[side] <= high]
        texts.append(axis.get_offset_text())
    return [text for text in texts if text.get_visible() and text.get_text()]


def assert_legible(figure, least_inches=0.8):
    figure.canvas.draw()
    boxes = []
    for ax in figure.axes:
        legend = ax.get_legend()
        texts = texts_of(ax)
        boxes += [(text.get_text(), text.get_window_extent()) for text in texts]
        if legend:
            boxes.append(("the legend", legend.get_window_extent()))
            assert not any(boxes[-1][1].overlaps(other.bbox) for other in figure.axes)
            texts += legend.get_texts()
        assert min(text.get_fontsize() for text in texts) > 6.9
        if ax.get_label() != "<colorbar>":
            assert min(ax.bbox.size) >= least_inches * figure.dpi
    page = figure.bbox.padded(0.5)
    assert [
        n for n, box in boxes if not (page.contains(*box.min) and page.contains(*box.max))
    ] == []
    pairs = itertools.combinations(boxes, 2)
    assert [(a, b) for (a, one), (b, other) in pairs if one.padded(-0.5).overlaps(other)] == []
