from nsgp.common.arguments import Array

def poisson(count: Array, mean: Array, variance: Array) -> Array: ...
def logistic(successes: Array, failures: Array, mean: Array, variance: Array) -> Array: ...
def student(y: Array, scale: Array, df: float, mean: Array, variance: Array) -> Array: ...
def update(
    mean: Array,
    variance: Array,
    moments: Array,
    largest: Array,
    pseudo: Array,
    added: Array,
    step: float,
) -> float: ...
