"""ONM's settings for a network, and its robust-partitions file for a plan."""

import json
import uuid
from collections.abc import Collection

from feederproof.interop.opendss.commands import dss_name
from feederproof.interop.pmd.writer import json_text
from feederproof.network import Element, Load, Network


def settings_json(network: Network) -> str:
    """What ONM cannot tell from the feeder's script: open switches, and which DERs may form."""
    switches = {
        _asset(line).partition(".")[2]: {
            "state": "CLOSED" if line.closed else "OPEN",
            "status": "ENABLED",
            "dispatchable": "YES",
            "cm_ub": [line.emergency_amps] * len(line.z_ohm),
        }
        for line in network.switches
    }
    unrated = {
        _asset(line).partition(".")[2]: {"cm_ub": [None] * len(line.z_ohm)}
        for line in network.lines
        if not line.is_switch and line.emergency_amps == float("inf")
    }
    inverters = {
        dss_name(der): {"inverter": "GRID_FORMING" if der.grid_forming else "GRID_FOLLOWING"}
        for der in network.ders
    }
    return json_text({"switch": switches, "line": unrated, "dss": inverters})


def partitions_json(planned: Network, shed_loads: Collection[str], score: float) -> str:
    """One partition of rank 1. The planned network's sources include its grid formers."""
    ders = {der.name: der for der in planned.ders}
    holders = [ders.get(source.name, source) for source in planned.sources if source.enabled]
    partition = {
        "rank": 1,
        "score": score,
        "configuration": {_asset(s): "CLOSED" if s.closed else "OPEN" for s in planned.switches},
        "shed_loads": [_asset(planned.get(name, Load)) for name in shed_loads],
        "grid_forming_devices": [_asset(holder) for holder in holders],
        "slack_buses": list(dict.fromkeys(f"bus.{holder.terminal.bus}" for holder in holders)),
    }
    identity = uuid.uuid5(uuid.NAMESPACE_OID, json.dumps(partition))
    return json.dumps([{"uuid": str(identity), **partition}], indent=2) + "\n"


def _asset(element: Element) -> str:
    return dss_name(element).lower()
