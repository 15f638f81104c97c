"""Time for each posterior draw to predict the 13,073 CONUS cells, set-up included.

python benchmarks/prediction.py DATA_DIR
"""

import sys
from functools import partial
from pathlib import Path

from common import race

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import paper_models

DRAWS = 200


def main(folder):
    fit = paper_models.conus_nonstationary(folder).approximate(DRAWS, seed=1, progress=False)
    predict = partial(fit.predict, paper_models.conus_grid(folder), seed=1, progress=False)
    times = race({"local kriging": predict, "joint": partial(predict, joint=True)}, rounds=3)
    for name, seconds in times.items():
        print(f"{name}: {1e3 * seconds / DRAWS:.1f} ms a draw")


if __name__ == "__main__":
    main(*sys.argv[1:])
