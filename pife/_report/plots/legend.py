"""A legend above the axes, in as many rows as their width calls for. Lengths are in points."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.font_manager import FontProperties
from matplotlib.offsetbox import HPacker, VPacker
from matplotlib.transforms import Affine2D, Bbox, ScaledTranslation

from pife._report.plots import text
from pife._report.plots.fitting import letter_size, power_of_ten_height, titles_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

# The letters shrink if the legend takes more than this share of its own and the axes' height.
_MOST_HEIGHT = 0.16
# In units of the font size.
_HANDLE, _AFTER_HANDLE, _BETWEEN_ENTRIES, _BETWEEN_ROWS = 1.8, 0.4, 1.0, 0.25
_GAP = 4.0


class LegendAbove(Artist):
    """Arranges the legend of a `row` of axes, and holds its place in the figure's layout.

    The legend of one plot goes beneath the user's title. That of panels goes above their titles.
    """

    def __init__(
        self, row: Sequence[Axes], handles: Sequence[Any], names: Sequence[str], *, on_top: bool
    ) -> None:
        super().__init__()
        self.ax, self._row, self._on_top = row[0], row, on_top
        self._lift, self._title_lift = Affine2D(), Affine2D()
        self._size = FontProperties(size=rcParams["legend.fontsize"]).get_size_in_points()
        size = letter_size(self.ax, self._size)
        self._names, self._handle_width = list(names), (_HANDLE + _AFTER_HANDLE) * size
        self._legend: Legend = self._owner.legend(
            handles,
            ["name"] * len(names),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            bbox_transform=self._lifted(self._lift),
            fontsize=size,
            frameon=False,
            borderpad=0,
            borderaxespad=0,
            handlelength=_HANDLE,
            handletextpad=_AFTER_HANDLE,
        )
        # Set afterwards, as matplotlib hides a name that starts with an underscore.
        self._write(self._names, size)
        box: Any = self._legend.get_children()[0]
        self._columns = box.get_children()[1].get_children()
        self._entries = list(self._columns[0].get_children())
        # A layout would squeeze the axes to make room for a legend that is yet to be wrapped.
        self._legend.set_in_layout(False)
        self.ax.add_artist(self)
        self.set_clip_on(False)

    def get_tightbbox(self, renderer: Any = None) -> Bbox:
        """Return the legend's box, without the width that wrapping or the next panel makes up."""
        if not self._is_shown:
            return Bbox([self.ax.bbox.min, self.ax.bbox.min])
        if not self._is_above:
            # Where the user has moved it, it is one column, as other legends are.
            self._pack([[i] for i in range(len(self._entries))], self._size)
            return self._legend.get_window_extent(renderer)
        box = self._legend.get_window_extent(renderer)
        return Bbox.from_bounds(box.x0, box.y0, 1, box.height)

    def fit(self, width: float, height: float) -> object:
        """Use the largest letters with which the rows are not too tall."""
        if not (self._is_shown and self._is_above):
            self._title_lift.clear()
            return None
        width += (self._row[-1].bbox.x1 - self.ax.bbox.x1) * 72 / self.ax.figure.dpi
        # The legend may reach out over the labels of the vertical axis's ticks.
        low, high = sorted(self.ax.get_ylim())
        ticks = (t for t in self.ax.get_yticklabels() if low <= t.get_position()[1] <= high)
        margin = max((t.get_window_extent().width for t in ticks), default=0)
        margin *= 72 / self.ax.figure.dpi
        is_edited = self._written != self._read()
        for size in text.sizes(letter_size(self.ax, self._size)):
            if is_edited:
                names, size = self._read()
            else:
                room = width + margin - self._handle_width
                names = [text.wrap(name, self._legend.prop, size, room) for name in self._names]
            rows, widest = self._rows(names, size, width + margin)
            total = sum(max(text.height(names[i], size) for i in row) for row in rows)
            if total <= _MOST_HEIGHT * (height + total):
                break
        if not is_edited:
            self._write(names, size)
        self._pack(rows, size)
        lift = self._stack(total + _BETWEEN_ROWS * size * (len(rows) - 1))
        self._lift.clear().translate(min(width - widest, 0) / 72, lift / 72)
        return names, size, rows, lift, [t.get_text() for ax in self._row for t in titles_of(ax)]

    def _rows(self, names: list[str], size: float, width: float) -> tuple[list[list[int]], float]:
        """Fill rows with the entries' numbers in reading order; also return the widest's width."""
        rows: list[list[int]] = []
        end, widest = width, 0.0
        for i, name in enumerate(names):
            needed = self._handle_width + text.width(name, self._legend.prop, size)
            end += _BETWEEN_ENTRIES * size + needed
            if end > width:
                rows.append([])
                end = needed
            rows[-1].append(i)
            widest = max(widest, end)
        return rows, widest

    def _pack(self, rows: list[list[int]], size: float) -> None:
        packed: list[Artist] = [
            HPacker(0, _BETWEEN_ENTRIES * size, children=[self._entries[i] for i in row])
            for row in rows
        ]
        self._columns[:] = [VPacker(0, _BETWEEN_ROWS * size, align="left", children=packed)]
        self._columns[0].set_figure(self.ax.figure)

    def _stack(self, own_height: float) -> float:
        """Stack the axis's power of ten, the legend and the titles; return the legend's place."""
        lift = _GAP + power_of_ten_height(self.ax.yaxis)
        titles = [title for ax in self._row for title in titles_of(ax)]
        if self._on_top:
            heights = (text.height(t.get_text(), float(t.get_fontsize())) for t in titles)
            lift += max(heights, default=0) + _GAP
        else:
            if (heading := self._legend.get_title()).get_text():
                own_height += text.height(heading.get_text(), float(heading.get_fontsize())) + _GAP
            self._title_lift.clear().translate(0, (lift + own_height) / 72)
            for title in titles:
                title.set_transform(self._lifted(self._title_lift) + self.ax.titleOffsetTrans)  # type: ignore[attr-defined]
        return lift

    def _lifted(self, inches: Affine2D) -> Any:
        pixels: Any = inches + self.ax.figure.dpi_scale_trans
        return self.ax.transAxes + ScaledTranslation(0, 0, pixels)

    def _write(self, names: list[str], size: float) -> None:
        for label, name in zip(self._legend.get_texts(), names, strict=True):
            label.set(text=name, fontsize=size)
        self._written = names, size

    def _read(self) -> tuple[list[str], float]:
        labels = self._legend.get_texts()
        return [label.get_text() for label in labels], float(labels[0].get_fontsize())

    @property
    def _owner(self) -> Any:
        return self.ax

    @property
    def _is_shown(self) -> bool:
        return self.ax.get_legend() is self._legend and self._legend.get_visible()

    @property
    def _is_above(self) -> bool:
        """Whether the legend is still where it was put."""
        corner = self._lifted(self._lift).transform((0, 1))
        return bool(abs(self._legend.get_bbox_to_anchor().min - corner).max() < 1)


class FigureLegendAbove(LegendAbove):
    """The same legend in the same place, which programs find in the figure's `legends`."""

    def get_tightbbox(self, renderer: Any = None) -> Bbox:
        """Take room from the panels only while the legend is above them."""
        self._hand_over_if_moved(renderer)
        if self._is_shown and self._is_above:
            return super().get_tightbbox(renderer)
        return Bbox([self.ax.bbox.min, self.ax.bbox.min])

    def fit(self, width: float, height: float) -> object:
        """Fit the legend to the panels, unless the user has moved it."""
        self._hand_over_if_moved()
        return super().fit(width, height)

    def _hand_over_if_moved(self, renderer: Any = None) -> None:
        """Make a legend that the user has moved an ordinary legend of the figure."""
        if not self._is_shown:
            return
        corner = np.array(self._legend.get_window_extent(renderer).min)
        if self._is_above and abs(corner - self._legend.get_bbox_to_anchor().min).max() > 1:
            # The user has named a place such as "lower center", and means that of the figure.
            self._legend.set_bbox_to_anchor(None)
        if not self._is_above:
            self._legend.set_in_layout(True)

    @property
    def _owner(self) -> Any:
        return self.ax.figure

    @property
    def _is_shown(self) -> bool:
        return self._legend in self._owner.legends and self._legend.get_visible()
