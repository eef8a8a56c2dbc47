"""Labels of entities and groups, including one label that is written in two ways."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pife.exceptions import DataError
from tests.helpers.marks import EVERYWHERE
from tests.helpers.panels import FLAT, assert_same, build, estimate, fit, relabel


@pytest.mark.parametrize(
    "labels",
    [
        [f"firm {i}" for i in range(40)],
        pd.Categorical(range(40), range(-5, 60)),
        pd.Categorical([f"f{i}" for i in range(40)], [f"f{i}" for i in range(60, -1, -1)]),
        pd.array([f"f{i}" for i in range(40)], dtype=pd.ArrowDtype(pa.string())),
        np.arange(40) + 2**60,
        np.arange(1980, 2020),
        [i if i % 2 else f"f{i}" for i in range(40)],
    ],
)
def test_entity_labels(data, labels):
    flat = relabel(data, "firm", labels)
    assert_same(fit(flat, **FLAT), fit(data))
    assert_same(fit(flat.set_index(["firm", "year"])), fit(data))


def test_index_levels_left_over_from_a_filter(data):
    some = data[data.index.get_level_values("year") > 2002].iloc[20:]
    assert_same(fit(some), fit(some.reset_index(), **FLAT))
    assert (fit(some).n_entities, fit(some).n_periods) == (35, 4)


@EVERYWHERE
@pytest.mark.parametrize("respell", ["{}".format, "{:06d}".format, "{:.1f}".format, " {}".format])
def test_one_label_written_in_two_ways(flat, name, respell):
    def mixed(column):
        late = flat.firm > 20 if column != "firm" else flat.year > 2006
        # Dask turns any column of objects into text.
        first = flat[column].astype(str) if name == "Dask" else flat[column].astype(object)
        return flat.assign(**{column: first.mask(late, flat[column].map(respell))})

    if name == "Dask" and respell(1) == "1":
        assert_same(
            estimate(name, "x1:C(group)", mixed("group")), estimate(name, "x1:C(group)", flat)
        )
        return
    for call in [
        lambda: build(name, "x1", mixed("firm")),
        lambda: build(name, "x1", mixed("year")),
        lambda: build(name, "x1:C(group)", mixed("group")),
        lambda: build(name, "x1", mixed("group")).fit("clustered", clusters="group"),
    ]:
        with pytest.raises(DataError, match="differ only in spaces or type"):
            call()


def test_labels_written_in_two_ways_can_be_fixed_in_the_formula(flat):
    mixed = flat.assign(g=flat.g.mask(flat.firm > 20, flat.g + " "))
    with pytest.raises(DataError, match="differ only"):
        build("CCE", "I(g == 'p')", mixed)
    assert_same(estimate("CCE", "g.str.strip()", mixed), estimate("CCE", "g", flat))
