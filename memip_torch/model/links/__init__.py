"""The links, one in each file. `base.py` says what a link has to give."""

from __future__ import annotations

from memip_torch.errors import InputError
from memip_torch.model.links.base import Link
from memip_torch.model.links.clip import Clip
from memip_torch.model.links.exp import Exp
from memip_torch.model.links.softplus import Softplus

LINKS: dict[str, type[Link]] = {Clip.name: Clip, Softplus.name: Softplus, Exp.name: Exp}


def link_class(name: str) -> type[Link]:
    if not isinstance(name, str) or name not in LINKS:
        raise InputError(f"link must be one of {tuple(LINKS)}, got {name!r}.")
    return LINKS[name]
