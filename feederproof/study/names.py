"""Look up the elements and buses that a study or a plan names."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import TypeVar

from feederproof._errors import InputError, suggest
from feederproof.network import Element, Network, Terminal

_E = TypeVar("_E", bound=Element)


class Names:
    """Resolves names and collects the faults, so that all are reported at once."""

    def __init__(self, file: object) -> None:
        self._file = file
        self._faults: list[str] = []

    def fault(self, key: str, text: str) -> None:
        """Record a fault at a dotted key."""
        self._faults.append(f"{self._file}: {key}: {text}")

    def check(self) -> None:
        """Raise the faults so far, if there are any."""
        if self._faults:
            raise InputError("\n".join(self._faults))

    def match(self, key: str, name: str, among: Sequence[_E], what: str) -> list[_E]:
        """The elements that a name, or a pattern with * and ?, stands for."""
        wanted = name.strip().lower()
        found = [element for element in among if element.name.lower() == wanted]
        if not found and any(mark in wanted for mark in "*?"):
            found = [element for element in among if fnmatchcase(element.name.lower(), wanted)]
        if not found:
            known = [element.name for element in among]
            bare = [full for full in known if full.partition(".")[2].lower() == wanted]
            hint = f" Did you mean {bare[0]}?" if bare else suggest(name, known)
            hint = hint or " `feederproof inspect` lists what it has."
            self.fault(key, f"the feeder has no {name} among its {what}.{hint}")
        return found

    def each(self, key: str, names: Iterable[str], among: Sequence[_E], what: str) -> list[_E]:
        """The elements that a list of names stands for, each once."""
        exact = {element.name.lower(): element for element in among}
        found: list[_E] = []
        for k, name in enumerate(names):
            known = exact.get(name.lower())
            found += [known] if known else self.match(f"{key}[{k}]", name, among, what)
        return list(dict.fromkeys(found))

    def terminal(self, key: str, text: str, network: Network) -> Terminal | None:
        """A bus with the nodes named after it, or with all of its phases."""
        text = text.strip().lower()
        name, *nodes = [text] if text in network.buses else text.split(".")
        if name not in network.buses:
            self.fault(key, f"the feeder has no bus {name}.{suggest(name, network.buses)}")
            return None
        phases = network.buses[name].phases
        if not phases:
            self.fault(key, f"no source can reach bus {name}, so its voltage is unknown.")
            return None
        if len(set(nodes)) < len(nodes) or not set(nodes) <= set(map(str, phases)):
            self.fault(key, f"bus {name} has only the phases {', '.join(map(str, phases))}.")
            return None
        return Terminal(name, tuple(map(int, nodes)) or phases)
