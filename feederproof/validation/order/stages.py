"""The parts of a dark area to pick up first, where all of it at once is too much."""

from collections.abc import Collection, Iterator

import numpy as np

from feederproof.study.plan.switching import Edge, Supply

_SHARES = (1 / 2, 1 / 4, 0.0)  # of the area's load, that a stage may have
_WAYS = 4  # to DERs, that are tried


def stages(
    entry: int, tree: dict[int, Edge], operable: Collection[str], kw: np.ndarray, der_kw: np.ndarray
) -> Iterator[set[int]]:
    """Ever smaller parts of the `tree` that grows from `entry`, each cut off by few switches.

    Those come first that reach a DER, which helps with the rest. `kw` and `der_kw` are by section.
    """
    paths, whole = Supply(feed=tree), {entry, *tree}
    beyond = {section: {section} for section in whole}
    for section, edge in reversed(tree.items()):
        beyond[edge.beyond(section)] |= beyond[section]
    load = {section: float(kw[list(part)].sum()) for section, part in beyond.items()}

    def cut_down(share: float, kept: list[int]) -> set[int]:
        area = set(whole)
        cuts = [s for s, edge in tree.items() if edge.name in operable and s not in kept]
        while (excess := kw[list(area)].sum() - share * load[entry]) > 1e-9 or not share:
            if not (cuts := [s for s in cuts if s in area and (load[s] > 0 or not share)]):
                break
            enough = [s for s in cuts if share and load[s] >= excess]
            area -= beyond[
                min(enough, key=load.__getitem__) if enough else max(cuts, key=load.__getitem__)
            ]
        return area

    ways = [paths.path(section) for section in (entry, *tree) if der_kw[section] > 0]
    ways.sort(key=lambda way: (kw[way] - der_kw[way]).sum())
    choices = [(share, way) for way in ways[:1] for share in _SHARES]
    choices += [(0.0, way) for way in ways[1:_WAYS]] + [(share, []) for share in _SHARES]
    tried = [whole]
    for choice in choices:
        if (area := cut_down(*choice)) not in tried:
            tried.append(area)
            yield area
