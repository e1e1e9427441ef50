"""How a study's loads and DERs follow their voltage."""

from dataclasses import replace
from typing import Any

from feederproof.network import Der, Load, LoadModel, Network, Note
from feederproof.study.schema import Study

# Unless a study asks for the file's band, loads keep their own model between these voltages, which
# lie outside any limit. DERs always do.
LOAD_BAND: dict[str, Any] = {"vmin_pu": 0.5, "vmax_pu": 1.5, "vlow_pu": 0.3}


def with_load_models(network: Network, study: Study) -> Network:
    """The network as `loads.model` and `loads.band` have it."""

    def studied(model: LoadModel) -> LoadModel:
        own = {key: getattr(model, key) for key in LOAD_BAND}
        band = own if study.loads.band == "file" else LOAD_BAND
        return replace(model if study.loads.model == "file" else LoadModel(), **band)

    models = {model: studied(model) for model in {load.model for load in network.loads}}
    loads = tuple(replace(load, model=models[load.model]) for load in network.loads)
    steady = LoadModel(**LOAD_BAND)
    ders = tuple(replace(der, model=steady, kv=_apt_kv(der, network)) for der in network.ders)
    notes = (*network.notes, *_giving_way(loads))
    return replace(network, loads=loads, ders=ders, notes=notes)


def is_constant_power(load: Load) -> bool:
    """Whether it draws the same at every voltage that a plan may give it."""
    model = load.model
    is_wide = model.vmin_pu <= LOAD_BAND["vmin_pu"] and model.vmax_pu >= LOAD_BAND["vmax_pu"]
    return model.number == 1 and is_wide


def _giving_way(loads: tuple[Load, ...]) -> list[Note]:
    narrow = [d for d in loads if d.model.vmin_pu > LOAD_BAND["vmin_pu"] and d.model.number != 2]
    text = (
        'With loads.band = "file", these loads draw less below their VMinpu, which is up to '
        f"{max((load.model.vmin_pu for load in narrow), default=0):g} pu. If the real ones do not, "
        "voltages there are lower than shown, and may collapse"
    )
    return [Note("warning", text, tuple(load.name for load in narrow))] * bool(narrow)


def _apt_kv(der: Der, network: Network) -> float:
    """A DER rated for another voltage would leave its band, and not give what it is asked."""
    share = network.share_of_rated_voltage(der)
    return der.kv * share if share and abs(share - 1) > 0.15 else der.kv
