"""The network as a reconfiguration study sees it: only switches and set-points move."""

from dataclasses import replace

from feederproof.network import Element, Network, Note
from feederproof.study.names import Names
from feederproof.study.schema import Study


def held_for_reconfiguration(network: Network, study: Study, names: Names) -> Network:
    """Hold each DER at its present output, and give the substations their capacities."""
    if study.problem != "reconfigure":
        return network
    added = {f"generator.{der.name}".lower() for der in study.der if der.name}
    free = [der for der in network.ders if der.dispatchable]
    changed: list[Element] = [
        replace(
            der,
            kw=der.max_kw if der.name.lower() in added and der.kind != "storage" else der.kw,
            dispatchable=False,
            grid_forming=False,
        )
        for der in free
    ]
    for name, kva in study.reconfigure.capacity_kva.items():
        key = f'reconfigure.capacity_kva."{name}"'
        changed += [replace(s, kva=kva) for s in names.match(key, name, network.sources, "sources")]
    text = "Held at their present output; a study's own generator or PV gives its full kW"
    notes = [Note("default", text, tuple(der.name for der in free))] if free else []
    return replace(network.updated(changed), notes=(*network.notes, *notes))
