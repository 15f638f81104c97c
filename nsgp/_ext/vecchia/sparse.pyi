from typing import Any

from nsgp.common.arguments import Array

def solve_forward(neighbors: Array, place: Array, weights: Array, values: Array) -> None: ...
def variances(
    neighbors: Array,
    place: Array,
    weights: Array,
    innovation: Array,
    importance: Array,
    targets: Array,
    threads: int,
) -> Array: ...
def precision_diagonal(
    tree: Any,
    scalars: Array,
    weights: Array,
    cross: Array,
    first_user: Array,
    users: Array,
    user_weights: Array,
) -> Array: ...
