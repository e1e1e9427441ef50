"""Order a plan's switch operations so that no step closes a loop or joins two sources."""

import networkx as nx

from feederproof.network.blocks import Link
from feederproof.study.case import Case
from feederproof.study.plan import Plan
from feederproof.study.solution import Table

_GRID = -1


def switching_order(case: Case, plan: Plan) -> Table:
    """Opens first, then closes outward from each source. A study may allow brief parallels."""
    graph, closed, out = case.graph, set(plan.closed), set(plan.failed)
    links = [link for link in graph.links if link.name not in out]
    state = nx.MultiGraph()
    state.add_nodes_from([_GRID, *range(len(graph.blocks))])
    state.add_edges_from((_GRID, block.number, "source") for block in graph.blocks if block.sources)
    state.add_edges_from((*link.ends, link.name) for link in links if link.closed)
    opening = {link.name: link for link in links if link.closed and link.name not in closed}
    closing = [link for link in links if not link.closed and link.name in closed]

    final = nx.Graph(link.ends for link in links if link.name in closed)
    final.add_node(_GRID)
    formers = [der for der in case.network.ders if der.name in plan.grid_forming]
    final.add_edges_from((_GRID, block.number) for block in graph.blocks if block.sources)
    final.add_edges_from((_GRID, graph.block_of[der.terminal.bus]) for der in formers)
    depth = nx.single_source_shortest_path_length(final, _GRID)
    closing.sort(key=lambda link: max(depth.get(end, len(depth)) for end in link.ends))

    steps: list[tuple[str, Link, str]] = []
    for link in list(closing) if case.study.switching.parallel else ():
        if all(nx.has_path(state, _GRID, end) for end in link.ends):
            path = nx.shortest_path(state, *link.ends)
            loop = [
                name for a, b in nx.utils.pairwise(path) for name in state[a][b] if name in opening
            ]
            if loop:
                other = opening.pop(loop[0])
                steps += [
                    ("close", link, f"brief parallel until {other.name} opens"),
                    ("open", other, "ends the parallel"),
                ]
                state.add_edge(*link.ends, link.name)
                state.remove_edge(*other.ends, other.name)
                closing.remove(link)
    steps += [
        ("open", link, "before any grid former starts" if formers else "")
        for link in opening.values()
    ]
    steps += [("close", link, "") for link in closing]
    rows = [(action, switch, note) for action, link, note in steps for switch in link.switches]
    return {
        "step": list(range(1, len(rows) + 1)),
        "action": [action for action, _, _ in rows],
        "element": [switch.name for _, switch, _ in rows],
        "from_bus": [switch.terminals[0].bus for _, switch, _ in rows],
        "to_bus": [switch.terminals[1].bus for _, switch, _ in rows],
        "note": [note for _, _, note in rows],
    }
