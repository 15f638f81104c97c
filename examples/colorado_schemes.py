"""The efficiency of one of the paper's sampling schemes on `colorado_knots`.

Efficiency is the least effective sample size over all 201 parameters, for each hour of wall time.
Scheme 0 is the default plan.
"""

import time

import paper_models
from report import arguments

parser = arguments(__doc__)
parser.add_argument("--schemes", type=int, nargs="+", default=[6, 0], choices=range(17))
parser.add_argument("--sweeps", type=int, default=5000, help="for the paper's schemes")
options = parser.parse_args()

model = paper_models.colorado_knots(options.folder)
for number in options.schemes:
    settings = {}
    if number:
        samplers = paper_models.paper_scheme(model, number)
        settings = {"samplers": samplers, "draws": options.sweeps, "warmup": options.sweeps // 4}
    began = time.perf_counter()
    summary = model.sample(seed=1, **settings).summary()
    seconds, ess = time.perf_counter() - began, summary.ess_bulk
    print(
        f"Scheme {number}: {seconds:.0f} s; least ESS {ess.min():.1f} ({ess.idxmin()}), "
        f"{3600 * ess.min() / seconds:.0f} an hour; median ESS {ess.median():.0f}; "
        f"largest R-hat {summary.r_hat.max():.3f}"
    )
