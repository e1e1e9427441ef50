"""What an engineer should know about a feeder that was read from OpenDSS."""

import re
from collections import Counter

from feederproof.interop.findings import Findings
from feederproof.interop.opendss.elements import DEFAULT_AMPS
from feederproof.network import Line, Network, Primitive

_DEFAULT_KVAR = 25.0


def drawn_ties(network: Network) -> list[tuple[Line, str]]:
    """Closed switches to a stub named `<bus>_open`, each with the bus that it stands for."""
    uses = Counter(t.bus for branch in network.branches for t in branch.terminals)
    return [
        (switch, match[1])
        for switch in network.switches
        for terminal in switch.terminals
        if (match := re.fullmatch(r"(.+)_open", terminal.bus))
        and match[1] in network.buses
        and uses[terminal.bus] == 1
    ]


def note_assumptions(network: Network, found: Findings) -> None:
    """Note the defaults that can sway a plan."""
    rated = [branch for branch in network.branches if isinstance(branch, Line | Primitive)]
    normal, emergency = DEFAULT_AMPS
    for kind, text, names in (
        (
            "default",
            f"Not rated in the file, so at OpenDSS's default of {normal:g} A",
            [b.name for b in rated if b.rating_origin == "default"],
        ),
        (
            "info",
            f"Switches rated {normal:g} and {emergency:g} A, perhaps only OpenDSS's default",
            [b.name for b in rated if b.rating_origin == "restated"],
        ),
        (
            "default",
            f"The emergency rating is {emergency:g} A, which is OpenDSS's default",
            [b.name for b in rated if b.emergency_amps == emergency and b.normal_amps != normal],
        ),
        (
            "default",
            "Generators at 0 kW take their kVA as their kW capacity",
            [
                d.name
                for d in network.ders
                if d.kind == "generator" and d.kw <= 0 < d.max_kw == d.kva
            ],
        ),
        (
            "default",
            f"The kvar limit is {_DEFAULT_KVAR:g}, which is OpenDSS's default: give kVA or kvarMax",
            [d.name for d in network.ders if d.max_kvar == _DEFAULT_KVAR < d.kva],
        ),
        (
            "info",
            "Rated for another voltage than their bus has; a study rates such a DER for its bus",
            [
                device.name
                for device in (*network.loads, *network.ders)
                if abs((network.share_of_rated_voltage(device) or 1) - 1) > 0.15
            ],
        ),
        (
            "info",
            "Ties drawn as closed switches to stub buses; a study's [[tie]] makes one usable",
            [f"{switch.name} to {bus}" for switch, bus in drawn_ties(network)],
        ),
        (
            "info",
            "Loads that no source can reach, whatever the switches do",
            [load.name for load in network.loads if not network.buses[load.terminal.bus].base_kv],
        ),
    ):
        found.note_each(kind, text, names)
