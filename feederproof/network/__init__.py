"""The typed, immutable, unbalanced network. Internal: the public names are in `feederproof`."""

from feederproof.network.components import (
    Branch,
    Bus,
    Capacitor,
    Der,
    Device,
    Line,
    Load,
    LoadModel,
    Node,
    Note,
    Primitive,
    Regulator,
    Source,
    Terminal,
    Transformer,
    Winding,
)
from feederproof.network.network import Element, Network, switched, with_tap

__all__ = [
    "Branch",
    "Bus",
    "Capacitor",
    "Der",
    "Device",
    "Element",
    "Line",
    "Load",
    "LoadModel",
    "Network",
    "Node",
    "Note",
    "Primitive",
    "Regulator",
    "Source",
    "Terminal",
    "Transformer",
    "Winding",
    "switched",
    "with_tap",
]
