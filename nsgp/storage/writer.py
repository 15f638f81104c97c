"""Writing a fit so that the path always holds a whole file, whatever happens."""

import contextlib
import functools
import io
import os
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from nsgp.errors import PluginError, warn
from nsgp.mcmc.orchestrator import Run
from nsgp.mcmc.plan import Plan
from nsgp.posterior.problem import Problem
from nsgp.storage import atomic, codec, layout, lock

if TYPE_CHECKING:
    from nsgp.fit import Fit

_LEAST_INTERVAL_SECONDS = 1.0
_SHARE_OF_TIME = 0.03


class Writer:
    """Holds a path's lock. Each write builds the file in memory, then replaces the old at once."""

    def __init__(self, path: str | os.PathLike[str], overwrite: bool) -> None:
        self.path, self.overwrite = Path(path).expanduser().resolve(), overwrite
        self.next_write = 0.0

    def __enter__(self) -> Self:
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"the folder {self.path.parent} does not exist")
        if self.path.is_dir():
            raise IsADirectoryError(f"{self.path} is a folder; give the name of a file")
        if self.path.exists() and not self.path.is_file():
            raise OSError(f"{self.path} is a device, a pipe or a socket; give the name of a file")
        with contextlib.ExitStack() as stack:
            locked = stack.enter_context(lock.held(self.path))
            self._check_overwrite()
            if locked:
                atomic.remove_partials(self.path)
            self.release = stack.pop_all().close
        return self

    def __exit__(self, *details: object) -> None:
        self.release()

    def _check_overwrite(self) -> None:
        if not self.overwrite and self.path.exists():
            raise FileExistsError(
                f"{self.path} exists. Continue it with nsgp.resume, or pass overwrite=True"
            )

    def due(self) -> bool:
        return time.monotonic() >= self.next_write

    def write(self, fit: "Fit") -> None:
        began, image = time.monotonic(), _image(fit)
        try:
            with atomic.replacing(self.path, image.getbuffer()):
                # Without a lock, another run may have made the file since this one began.
                self._check_overwrite()
        except OSError as error:
            error.add_note(f"{self.path} could not be written; any earlier checkpoint is intact.")
            raise
        self.overwrite = True
        now = time.monotonic()
        self.next_write = now + max(_LEAST_INTERVAL_SECONDS, (now - began) / _SHARE_OF_TIME)


def _model(problem: Problem) -> dict[str, Any]:
    # Defaults and names are resolved, so a later release's choices cannot alter the model.
    resolved = {"coords": problem.space.columns, "likelihood": problem.likelihood}
    spec = vars(problem.spec) | problem.processes | resolved
    return {"specification": spec, "memory": problem.provenance.memory}


def _updates(plan: Plan) -> list[dict[str, Any]]:
    return [vars(update) for update in plan.updates]


def check_storable(problem: Problem, plan: Plan) -> None:
    codec.encode([_model(problem), _updates(plan)])


def _run(run: Run) -> dict[str, Any]:
    recipe, chains = run.recipe, range(len(run.segments))
    return {
        "draws": run.draws,
        "limit": run.limit,
        "warmup": recipe.warmup,
        "thin": recipe.thin,
        "updates": _updates(recipe.plan),
        "integrated": recipe.plan.integrated,
        "reflect": recipe.plan.reflect,
        "laplace": recipe.laplace,
        "chains": [{"state": run.state(i), "draws": run.chain_draws(i)} for i in chains],
    }


@functools.cache
def _version(package: str) -> str:
    # The module comes first: an interrupted upgrade leaves metadata that is stale, or empty.
    with contextlib.suppress(Exception):
        return (
            getattr(sys.modules.get(package), "__version__", "") or metadata.version(package) or ""
        )
    return ""


def _image(fit: "Fit") -> io.BytesIO:
    import h5py

    image, problem = io.BytesIO(), fit._problem
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs.update(kind=layout.SIGNATURE, format=layout.FORMAT)
        file.attrs.update(approximate=fit.approximate, complete=fit.complete, walkers=fit.walkers)
        for package in ("nsgp", "numpy", "scipy", "formulaic"):
            file.attrs[f"{package}_version"] = _version(package)
        layout.write_value(file, "data", layout.table_to_plain(problem.table))
        layout.write_value(file, "model", _model(problem))
        for name, arrays in (("draws", fit.draws), ("stats", fit.stats)):
            group = file.create_group(name)
            for key, array in arrays.items():
                layout.write_array(group, key, array)
        if fit._run is not None:
            try:
                layout.write_value(file, "run", _run(fit._run))
            except (PluginError, TypeError) as error:
                warn(f"The fit is saved, but cannot be resumed from the file: {error}", UserWarning)
    return image
