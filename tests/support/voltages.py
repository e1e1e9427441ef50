"""Our node voltages, and their distance from another tool's."""

from feederproof.workflow.snapshot import solve_snapshot
from support import plain_opendss

TIGHT = ("Set MaxIterations=200 MaxControlIter=200", "Solve", "Set Tolerance=1e-7", "Solve")


def node_pu(network):
    """Each energised node's complex voltage in pu, and its base in volts, by `bus.node`."""
    snapshot = solve_snapshot(network)
    circuit = snapshot.circuit
    found = zip(circuit.keys, snapshot.voltage, circuit.base_v, strict=True)
    return {f"{bus}.{n}": (v, base) for (bus, n), v, base in found if (bus, n) in circuit.fed}


def gap_to_opendss(network, path, *commands):
    """The widest gap in pu between our solution and plain OpenDSS's of a file."""
    engine = plain_opendss.compiled(path, *commands, *TIGHT)
    assert engine.Solution.Converged()
    theirs = plain_opendss.node_volts(engine)
    return max(abs(v - theirs[node] / base) for node, (v, base) in node_pu(network).items())


def gap_between(one, other):
    """The widest gap in pu between our solutions of two networks, which have the same nodes."""
    ours, theirs = node_pu(one), node_pu(other)
    assert ours.keys() == theirs.keys()
    return max(abs(v - theirs[k][0] * theirs[k][1] / base) for k, (v, base) in ours.items())


def notes(network):
    """All of a network's notes, with every element, as one text."""
    return "\n".join(f"{note.text} {' '.join(note.elements)}" for note in network.notes)
