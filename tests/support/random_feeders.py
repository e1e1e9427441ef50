"""Seeded unbalanced feeders of any size, as OpenDSS text."""

import numpy as np

_HEAD = """Clear
New Circuit.random BasekV=12.47 Bus1=b0 pu=1.0 R1=0.01 X1=0.05 R0=0.02 X0=0.1
New LineCode.main NPhases=3 Units=km NormAmps={amps}
~ RMatrix=[0.46|0.1 0.47|0.1 0.1 0.46] XMatrix=[0.7|0.3 0.68|0.26 0.24 0.71] CMatrix=[0|0 0|0 0 0]
"""
_SEQUENCE = "R1=0.36 X1=0.43 R0=0.66 X0=1.23 C1=0 C0=0"


def random_feeder(seed, blocks=4, buses=2, ties=1, km=2.0, kw=150.0, amps=400):
    """A tree of `blocks` behind the switches `Line.s<k>`, with the open ties `Line.t<k>`.

    Block k starts at bus `b<k>` and has `buses` buses, each with a load. A block's length and load
    are about `km` and `kw`, however many buses it has, and its ties do not depend on that either.
    """
    shape, rng = np.random.default_rng(seed), np.random.default_rng((seed, buses))
    lines, pairs = [_HEAD.format(amps=amps)], set()
    for k in range(1, blocks + 1):
        parent = int(shape.integers(max(k - 3, 0), k))
        pairs.add((parent, k))
        lines.append(
            _line(f"s{k}", f"b{parent}", f"b{k}", shape.uniform(0.5, 1.5) * km, amps, True)
        )
        names = [f"b{k}", *(f"b{k}_{j}" for j in range(1, buses))]
        for j, bus in enumerate(names):
            if j:
                before = names[rng.integers(max(j - 4, 0), j)]
                lines.append(_line(f"l{bus}", before, bus, km / buses, amps, False))
            phase, size = int(rng.integers(1, 4)), rng.uniform(0.5, 1.5) * kw / buses
            wiring = rng.choice([
                f"Bus1={bus} Phases=3 kV=12.47",
                f"Bus1={bus}.{phase} Phases=1 kV=7.2",
                f"Bus1={bus}.{phase}.{phase % 3 + 1} Phases=1 Conn=delta kV=12.47",
            ], p=[0.5, 0.3, 0.2])  # fmt: skip
            lines.append(f"New Load.{bus} {wiring} kW={size:.4f} kvar={0.4 * size:.4f}")
    free = [(a, b) for b in range(1, blocks + 1) for a in range(b) if (a, b) not in pairs]
    for k, choice in enumerate(shape.permutation(len(free))[:ties], 1):
        a, b = free[choice]
        lines += [_line(f"t{k}", f"b{a}", f"b{b}", km, amps, True), f"Open Line.t{k} 1"]
    return "\n".join([*lines, "Set VoltageBases=[12.47]", "CalcVoltageBases", ""])


def _line(name, start, end, km, amps, switch):
    # After Switch=yes, OpenDSS keeps only an impedance that is given in sequence values.
    kind = f"Switch=yes {_SEQUENCE} NormAmps={amps}" if switch else "LineCode=main"
    return f"New Line.{name} Bus1={start} Bus2={end} {kind} Length={km:.5f} Units=km"
