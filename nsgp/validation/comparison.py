"""Ranking models by their out-of-sample scores, paired row by row."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsgp.common.arguments import list_rows
from nsgp.validation.scores import Validation


def _identities(rows: pd.DataFrame) -> pd.Index:
    """A unique key for each row: its label, its response, and which repeat of those it is."""
    keys = pd.DataFrame({"label": rows.index.to_flat_index(), "z": rows["observed"].to_numpy()})
    repeat = keys.groupby(["label", "z"], dropna=False, sort=False).cumcount()
    return pd.MultiIndex.from_frame(keys.assign(repeat=repeat))


def _paired(rows: pd.DataFrame, best: pd.DataFrame, names: str) -> pd.DataFrame:
    """Return `rows` in the order of `best`."""
    in_order = np.array_equal(rows["observed"], best["observed"])
    if in_order and rows.index.equals(best.index):
        return rows
    if len(rows) < len(best):
        rows, best = best, rows
    places = _identities(best).get_indexer(_identities(rows))
    if (places >= 0).all():
        return rows.iloc[np.argsort(places)]
    if in_order:  # the same table, labelled anew
        return rows
    raise ValueError(
        f"{names} have different responses or rows: one has no match for the other's "
        f"{list_rows(places < 0, rows.index)}. Fit both to the same rows, with one index"
    )


def _require_comparable(first: Validation, second: Validation, score: str, names: str) -> None:
    if first.censored != second.censored:
        raise ValueError(
            f"{names} take different rows as censored, so their scores measure different things. "
            "Give both the same Censored family"
        )
    if score == "log_score" and first.discrete != second.discrete:
        raise ValueError(
            f"{names} cannot be ranked by their log scores, since one is of probabilities and the "
            "other of densities. Pass score='crps'"
        )


def rank(results: Mapping[Any, Validation], score: str) -> pd.DataFrame:
    """The table that `nsgp.compare` describes."""
    table = pd.DataFrame([x.scores for x in results.values()], index=list(results))
    table = table.sort_values(score, kind="stable")
    best, errors = results[table.index[0]].pointwise, []
    for name in table.index:
        names = f"{name!r} and {table.index.tolist()[0]!r}"
        rows = _paired(results[name].pointwise, best, names)
        _require_comparable(results[name], results[table.index[0]], score, names)
        if not np.array_equal(rows.get("fold"), best.get("fold")):
            raise ValueError(
                f"{names} have different folds; give both one Series of labels, or one seed if "
                "their rows are in one order"
            )
        differences = rows[score].to_numpy() - best[score].to_numpy()
        errors.append(differences.std(ddof=1) / np.sqrt(len(rows)))
    lead = table[[score]].assign(difference=table[score] - table[score].min(), difference_se=errors)
    return lead.join(table.drop(columns=score))
