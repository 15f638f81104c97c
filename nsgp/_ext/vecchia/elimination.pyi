from typing import Any

from nsgp.common.arguments import Array

def factorize(
    tree: Any, scalars: Array, vectors: Array, weights: Array
) -> tuple[float, Array, Array]: ...
def adjoint(
    tree: Any, scalars: Array, vectors: Array, weights: Array, cross: Array
) -> tuple[Array, Array, Array]: ...
