from typing import Any

from nsgp.common.arguments import Array

_Arrays = tuple[Array, Array, Array, Array, Array]
_Gradient = list[_Arrays]

MOST_PROCESSES: int

class InvalidFields(ValueError): ...

class Process:
    field: Array
    def __init__(self, field: Array) -> None: ...

class ConstantProcess(Process):
    def __init__(self, n: int, entry: int, link: str, factor: float) -> None: ...

class LinearProcess(Process):
    def __init__(self, design: Array, entries: Array) -> None: ...

class ExponentialProcess(Process):
    def __init__(self, child: Process) -> None: ...

class IsotropicProcess(Process):
    def __init__(self, child: Process, d: int) -> None: ...

class ComponentwiseProcess(Process):
    def __init__(self, first: Process, second: Process, logit: Process) -> None: ...

class CovarianceRegressionProcess(Process):
    def __init__(self, first: Process, second: Process, psi: Array, correlation: int) -> None: ...

class KnotMatrices:
    def __init__(self, coords: Array, knots: Array, matern: Any, root_terms: Any) -> None: ...

class KnotProcess(Process):
    def __init__(self, matrices: KnotMatrices, entries: Array) -> None: ...

class FieldMap:
    def __init__(self, roots: Any, maps: Array, others: Any, fixed: Any) -> None: ...
    def update(self, u: Array, first: int = 0) -> None: ...
    def pull_back(self, cotangents: Any, wanted: Array) -> Array: ...

class ExactFactor:
    log_det: float
    gram: Array
    def __init__(
        self, coords: Array, fields: Any, matern: Any, columns: Array, singular: float
    ) -> None: ...
    def gradient(self, transform: Array) -> _Gradient: ...

def covariance(
    coords: Array, fields: Any, other_coords: Array, other_fields: Any, matern: Any, upper: bool
) -> Array: ...
def covariance_adjoint(coords: Array, fields: Any, matern: Any, weights: Array) -> _Gradient: ...
def cross_adjoint(fields: Any, rows: Array, weights: Array) -> _Gradient: ...
def cholesky_in_cache(matrix: Array) -> bool: ...
def inverse_factor_in_cache(upper: Array) -> Array: ...
def inverse_in_cache(upper: Array) -> Array: ...
def regress_gram(gram: Array) -> tuple[float, float, Array]: ...
def planar_extremes(matrices: Array) -> tuple[float, float]: ...
def knot_product(
    coords: Array, knots: Array, weights: Array, scale: float, matern: Any
) -> Array: ...
def knot_product_adjoint(
    coords: Array, knots: Array, weights: Array, scale: float, matern: Any, cotangent: Array
) -> tuple[Array, float]: ...
def knot_matrix(coords: Array, knots: Array, scale: float, matern: Any) -> Array: ...
def ellipses(first: Array, second: Array, logit: Array) -> Array: ...
def ellipses_adjoint(first: Array, second: Array, logit: Array, cotangent: Array) -> Array: ...
def distinct_pairs(
    plan: Any, most_pairs: int, most_share: float
) -> tuple[Array, Array, Array, Array] | None: ...
def nngp(
    plan: Any, fields: Any, matern: Any, columns: Array, gradient: bool
) -> tuple[float, Array, _Gradient]: ...
def condition(
    plan: Any,
    fields: Any,
    matern: Any,
    columns: Array,
    first_weight: Array,
    semidefinite: bool,
    rank: int = 0,
) -> tuple[Array, Array, Array]: ...
def condition_adjoint(
    plan: Any,
    fields: Any,
    matern: Any,
    columns: Array,
    first_weight: Array,
    scalars_bar: Array,
    offset_bar: Array,
    weights_bar: Array,
    rank: int = 0,
) -> _Gradient: ...
def vecchia_roots(
    plan: Any,
    fields: Any,
    matern: Any,
    others: Any,
    residual: Array,
    places: Array,
    scales: Array,
) -> tuple[Array, _Gradient, Array] | None: ...
def covariance_slopes(coords: Array, fields: Any, matern: Any, p: int) -> Array: ...
def dense_roots(
    coords: Array,
    fields: Any,
    matern: Any,
    process: int,
    rows: Array,
    own: Array,
    inverse: Array,
    products: Array,
    white: Array,
    sums: Array,
    first: int,
    stop: int,
) -> _Arrays | None: ...
def pool(
    box: Array,
    size: Array,
    leaf_row: Array,
    coords: Array,
    fields: Any,
    matern: Any,
    lossless: float,
    caution: float,
) -> tuple[Array, Array, Array, Array, Array]: ...
def select(tree: Any, blocks: Array, probes: Array, rule: Any) -> tuple[Array, Array]: ...
def krige_blocks(
    plan: Any,
    coords: Array,
    fields: Any,
    residual: Array,
    new_coords: Array,
    new_fields: Any,
    matern: Any,
) -> tuple[Array, Array]: ...
def choose_greedily(
    fields: Any, targets: Array, candidates: Array, k: int, basis: Array | None = None
) -> tuple[Array, Array]: ...
