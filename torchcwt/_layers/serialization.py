"""The versions of what layers store, in state dicts and in pickles.

Everything that an earlier release stored must still load. `_legacy_pickles` has the upgrades.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

# Version 2 added `CheckpointOptions` to a learned bank's parameters. In version 3, all keys that
# are not parameters are buffers, the options are in float32, and `Shrinkage` has its `log_noise`.
STATE_DICT_VERSION = 3
STATE_DICT_VERSION_KEY = "format_version"
PICKLE_VERSION = 4
PICKLE_VERSION_KEY = "_pickle_version"

# For each older version, the function that turns a layer's pickled state into that of the next.
PICKLE_UPGRADES: dict[int, Callable[[nn.Module, dict[str, Any]], dict[str, Any]]] = {}


def upgrade_pickle(layer: nn.Module, state: dict[str, Any]) -> dict[str, Any]:
    """Bring the pickled `state` of a layer up to the current version, and remove its number."""
    state = dict(state)
    version = state.pop(PICKLE_VERSION_KEY, 1)
    if version > PICKLE_VERSION:
        raise ValueError(
            f"this {type(layer).__name__} was pickled in version {version} of the format, and "
            f"this release reads up to {PICKLE_VERSION}; upgrade torchcwt"
        )
    for older in range(version, PICKLE_VERSION):
        state = PICKLE_UPGRADES[older](layer, state)
    return state


def check_state_dict_version(version: Tensor | None, prefix: str) -> None:
    """Refuse the scalar `version` of a state dict if a later release wrote it."""
    # In an average of state dicts the version is off by a rounding error, or is truncated.
    if version is not None and not version.is_meta and round(version.item()) > STATE_DICT_VERSION:
        raise ValueError(
            f"{prefix}{STATE_DICT_VERSION_KEY}={version.item()} is not one this release reads "
            f"(up to {STATE_DICT_VERSION}); upgrade torchcwt to the release that saved it"
        )
