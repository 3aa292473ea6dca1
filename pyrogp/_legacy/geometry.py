"""Checkpoints of NUTS whose joint geometry bent its tangents, and had other names for its parts."""

from pyrogp.fitting.checkpoint import Checkpoint, Content

_FIRST_STRAIGHT = 4  # The revision.
_PARTS = {"Drift": "Tangent", "Dilution": "Nugget"}
_MEMBERS = {"log_reach": "log_loading", "log_gain": "log_growth", "dilution": "nugget", "amounts": "ratios"}


def migrate(run: Checkpoint, saved: Content, arguments: object) -> Content:
    """Straighten the map. Each chain keeps its noise, which is near a standard normal under either map."""
    state = saved["state"]
    if saved.get("revision", 0) >= _FIRST_STRAIGHT or not isinstance(state, dict) or "geometry" not in state:
        return saved
    state["geometry"] = _straightened(state["geometry"])
    for chain in state["chains"]:
        if chain["state"] is not None:
            _, members = chain["state"]
            _, kernel = members["kernel"]
            kernel["_state"] = None  # Its energy and gradient were those of the old map.
    return saved


def _straightened(state: object) -> object:
    if isinstance(state, list):
        return list(map(_straightened, state))
    if not isinstance(state, dict):
        return state
    members = {name: _straightened(member) for name, member in state["members"].items()}
    if state["part"] != "dict":  # A dict's keys are the user's names.
        members = {_MEMBERS.get(name, name): member for name, member in members.items() if name != "bends"}
    return {"part": _PARTS.get(state["part"], state["part"]), "members": members}
