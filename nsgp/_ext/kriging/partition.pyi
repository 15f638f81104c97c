from typing import Any

from nsgp.common.arguments import Array

def box_tree(coords: Array, key: Array) -> tuple[Array, Array, Array]: ...
def blocks(
    tree: Any,
    coords: Array,
    roots: Array,
    root_stops: Array,
    margins: Array,
    limits: Array,
    halvings: int,
) -> tuple[Array, Array, Array]: ...
