"""One table of classes, by which labels, legends, evidence, truths and decisions are all read."""

import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from pymc_hb.errors import InputError
from pymc_hb.io.files import listing

_NO_CLASS = re.compile(
    r"no[ _-]?data( value)?|n/?a|fill( value)?|(un|not |non-?)(classified|labell?ed|mapped|defined)"
    r"|unknown|missing|masked( pixels)?|background|clouds?|no class"
)


def name_key(name: object) -> str:
    return " ".join(str(name).split()).casefold()


def names_no_class(name: str) -> bool:
    """Whether a map's code of this name says nothing of the ground."""
    return bool(_NO_CLASS.fullmatch(name_key(name)))


class ClassTable:
    """Names by id. Case and spacing do not tell names apart."""

    def __init__(self, names: Mapping[int, str]) -> None:
        self.names, self._ids = dict(names), defaultdict(list)
        for class_id, name in names.items():
            self._ids[name_key(name)].append(class_id)

    def id_of(self, name: object) -> int | None:
        """None if no class has the name. It refuses one that several share."""
        # Our own files put an apostrophe before a name that looks like a formula.
        key = name_key(name)
        ids = self._ids.get(key) or self._ids.get(key.removeprefix("'"), [])
        if len(ids) > 1:
            raise InputError(
                f"The classes {listing(ids)} are all named {self.names[ids[0]]!r}, so that name"
                " does not say which is meant. Use the ids, or give them one id in the labels."
            )
        return ids[0] if ids else None

    def add(self, class_id: int, name: str) -> None:
        self.names[class_id] = name
        self._ids[name_key(name)].append(class_id)

    def __str__(self) -> str:
        return listing(f"{j} ({name})" for j, name in self.names.items())


LAYERS = {"patch": -1, "confidence": np.nan, "checked": False}
"""The maps that labels may carry as coordinates, and what they hold where there is no label."""
