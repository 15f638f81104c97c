"""Reading a formula as terms, which are products of factors.

formulaic expands the terms and encodes categories, but it evaluates factors as Python, even while
it parses. So it is shown only placeholders, and is later handed their values.
"""

import ast
import keyword
import re
from collections.abc import Container, Iterable
from typing import Any

from nsgp.data.expressions import Expression, NotClosed, check_closed
from nsgp.data.python_expressions import PythonExpression
from nsgp.data.syntax import Parsed

_SYMBOLS = re.compile(r"[-+*/:^]+|[()\[\]]|[0-9.]*[0-9][0-9.]*|%in%")
_PLACEHOLDER = re.compile(r"_nsgp_factor\d+_")
# For a formula from a file: far beyond a model's needs, yet expanded in a second or so.
_LONGEST_FORMULA = 50_000
_MOST_PRODUCTS = 20_000
_MOST_TERMS = 2_000
_HIGHEST_INTERACTION, _HIGHEST_POWER = 8, 16


class UnsafeFormula(ValueError):
    """A stored formula could run arbitrary code, or exhaust the machine."""

    @classmethod
    def of(cls, formula: str, cause: object) -> "UnsafeFormula":
        shown = formula if len(formula) <= 200 else f"{formula[:200]}..."
        return cls(
            f"the formula {shown!r} uses {cause}, which is not known to be safe. If you trust the "
            "file, pass trust_formulas=True"
        )


class Formula:
    """The right-hand side of a formula.

    Attributes:
        terms: formulaic's terms, over placeholders.
        factors: The expression that each placeholder stands for.
        columns: The columns that it reads, each with whether C(...) declares it categorical.
    """

    def __init__(self, text: str, available: Container[str], trusted: bool, format1: bool) -> None:
        self.text, self.trusted, self.format1 = text, trusted, format1
        try:
            if len(text) > _LONGEST_FORMULA and not trusted:
                raise NotClosed(f"more than {_LONGEST_FORMULA:,} characters")
            skeleton, parsed = _placeholders(text, available)
            self.terms = _expand(skeleton, trusted)
            used = {factor.expr for term in self.terms for factor in term.factors}
            self.factors = {
                key: _expression(each, trusted, format1)
                for key, each in parsed.items()
                if key in used
            }
        except NotClosed as error:
            raise UnsafeFormula.of(text, error) from None
        except Exception as error:  # on malformed text, formulaic raises every kind
            cause = str(error).partition("\n")[0] or "it is malformed"
            raise ValueError(
                f"cannot read the formula {text!r}: {_PLACEHOLDER.sub('...', cause).rstrip('.')}. "
                "Put `backticks` around column names with spaces or punctuation."
            ) from None
        self.columns: dict[str, bool] = {}
        for term in self.terms:
            for expression in self.factors_of(term).values():
                for name, declared in expression.columns.items():
                    self.columns[name] = self.columns.get(name, False) or declared

    def factors_of(self, term: Any) -> dict[str, Expression]:
        return {f.expr: self.factors[f.expr] for f in term.factors if f.expr in self.factors}

    def restore(self, text: str) -> str:
        """Put each factor's label in the place of its placeholder."""
        return _PLACEHOLDER.sub(lambda m: getattr(self.factors.get(m[0]), "label", m[0]), text)


def sum_of(covariates: Iterable[Any], columns: Container[Any]) -> str:
    """A formula of some `columns`, whatever their names hold, or of terms such as "log(depth)"."""
    terms = []
    for name in covariates:
        if not isinstance(name, str):
            raise TypeError(f"covariates must be named by text, not {name!r}; rename the column")
        plain = name.isidentifier() and not keyword.iskeyword(name)
        terms.append(f"`{name}`" if name in columns and not plain else name)
    return " + ".join(terms)


def _expression(parsed: Parsed, trusted: bool, format1: bool) -> Expression:
    if trusted:
        return PythonExpression(parsed, format1)
    check_closed(parsed.tree)
    return Expression(parsed, format1)


def _placeholders(text: str, available: Container[str]) -> tuple[str, dict[str, Parsed]]:
    """The formula with a placeholder for each factor, and what they stand for."""
    from formulaic.parser.algos import tokenize

    words, keys, parsed = [], dict[str, str](), dict[str, Parsed]()
    for position, token in enumerate(tokenize(text)):
        kind, word = getattr(token.kind, "value", None), token.token
        if kind in ("name", "python"):
            factor = Parsed(word, available, bare=kind == "name")
            word = keys.setdefault(ast.dump(factor.tree), f"_nsgp_factor{len(keys)}_")
            parsed.setdefault(word, factor)
        else:
            word = "%in%" if word == "in" else word.removeprefix("" if position else "~")
            if "~" in word:
                raise ValueError("give only the right-hand side")
            if word and not _SYMBOLS.fullmatch(word):
                raise ValueError(f"{word!r} has no meaning there")
        words.append(word)
    return " ".join(words), parsed


def _expand(skeleton: str, trusted: bool) -> Any:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    if not trusted:
        _check_products(DefaultFormulaParser().get_ast(skeleton))
    terms: Any = formulaic.Formula(skeleton)
    if not trusted and len(terms) > _MOST_TERMS:
        raise NotClosed(f"more than {_MOST_TERMS:,} terms")
    if not trusted and any(len(term.factors) > _HIGHEST_INTERACTION for term in terms):
        raise NotClosed(f"an interaction of more than {_HIGHEST_INTERACTION} factors")
    return terms


def _check_products(root: Any) -> None:
    """Bound the work of expanding the terms, which can grow exponentially, before it is done."""
    nodes, counts, products = [root], dict[int, int](), 0
    for node in nodes:
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        sizes = [counts[id(arg)] for arg in getattr(node, "args", ())] or [1]
        symbol, count = node.operator.symbol if len(sizes) == 2 else "+", sum(sizes)
        if symbol in ("**", "^"):
            exponent = getattr(node.args[1], "token", "")
            if not (exponent.isdigit() and int(exponent) <= _HIGHEST_POWER):
                raise NotClosed(f"a power of terms other than 1 to {_HIGHEST_POWER}")
            count = sizes[0] ** int(exponent)
        elif symbol in ("*", ":"):
            count = sizes[0] * sizes[1] + count * (symbol == "*")
        counts[id(node)] = count
        products += 1 if symbol in ("+", "-") else count
        if products > _MOST_PRODUCTS or count > _MOST_PRODUCTS:
            raise NotClosed(f"more than {_MOST_PRODUCTS:,} products of terms")
