"""Where buses are drawn."""

from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pytest
from support import CASES

import feederproof as fp
from feederproof.report.layout import _tidy_tree, lay_out


@pytest.mark.parametrize("seed", range(10))
def test_no_two_laterals_of_a_laid_out_tree_touch(seed):
    rng = np.random.default_rng(seed)
    edges = [(f"b{rng.integers(max(k - 6, 0), k)}", f"b{k}") for k in range(1, 60)]
    at = _tidy_tree("b0", edges)
    assert len(set(at.values())) == 60

    def cells(above, below):
        (x0, y0), (x1, y1) = at[above], at[below]
        assert x1 == x0 + 1
        return {(x0, y) for y in range(min(y0, y1), max(y0, y1) + 1)} | {(x1, y1)}

    for one, other in combinations(edges, 2):
        assert set(one) & set(other) or not cells(*one) & cells(*other)


def test_coordinates_are_kept_and_strays_and_gaps_sit_by_their_neighbours():
    network = fp.read(CASES / "case33" / "case33.dss")
    given = {str(k): (500_000.0 + 10 * k, 4_000_000.0 + k) for k in range(1, 18)}
    layout = lay_out(replace(network, coordinates=given | {"18": (0.0, 0.0)}))
    assert layout.is_map and layout.at.keys() == network.buses.keys()
    # North is up, and a picture's y runs down.
    assert all(layout.at[a][1] > layout.at[b][1] for a, b in pairwise(given))
    assert 0 < np.hypot(*np.subtract(layout.at["18"], layout.at["17"])) < 10
    assert not lay_out(network).is_map
