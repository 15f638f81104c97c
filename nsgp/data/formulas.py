"""Reading a formula as terms, which are products of factors.

formulaic expands the terms and encodes categories, but it evaluates factors as Python, even while
it parses. So it is shown only placeholders, and is later handed their values.
"""

import ast
import re
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from nsgp.data.expressions import Expression, NotClosed, check_closed
from nsgp.data.python_expressions import PythonExpression
from nsgp.data.syntax import QUOTED, Parsed, quote

_SYMBOLS = re.compile(r"[-+*/:^]+|[()\[\]]|[0-9.]*[0-9][0-9.]*|%in%")
_PLACEHOLDER = re.compile(r"_nsgp_factor\d+_")
# For a formula from a file: far beyond a model's needs, yet expanded in a second or so.
_LONGEST_FORMULA = 50_000
_MOST_PRODUCTS = 20_000
_MOST_TERMS = 2_000
_MOST_STEPS, _STEPS_A_FACTOR = 3_000_000, 4  # a step copies a term; a sum of 2,000 takes 2 million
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
            advice = (
                "Put `backticks` around column names with spaces or punctuation, or write "
                "Q('name') if they hold one."
            )
            advice = "A group's effect, (1 | g), needs nsgp.Additive." if "|" in text else advice
            cause = _PLACEHOLDER.sub("...", cause).rstrip(".")
            raise ValueError(f"cannot read the formula {text!r}: {cause}. {advice}") from None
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
        if name not in columns:
            terms.append(name)
        elif "`" in name or name[-1:] in ("\\", ""):  # backticks could not enclose it
            terms.append(f"Q({name!r})")
        else:
            terms.append(quote(name))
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
    if text.count("`") % 2 and text in available:
        text = sum_of([text], available)
    for position, token in enumerate(tokenize(QUOTED.sub(_escaped, text))):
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


def _escaped(quoted: re.Match[str]) -> str:
    """formulaic takes a backtick or a bracket for syntax even within a string, as in Q("a`b")."""
    prefixed = quoted.string[: quoted.start()][-1:] in ("r", "R", "f", "F")
    if quoted[1] is not None or prefixed:
        return quoted[0]
    return re.sub(
        r"\\.|[`()\[\]{}]", lambda m: m[0] if m[0][1:] else f"\\x{ord(m[0]):x}", quoted[0]
    )


def _expand(skeleton: str, trusted: bool) -> Any:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    if not trusted:
        _check_work(DefaultFormulaParser().get_ast(skeleton))
    terms: Any = formulaic.Formula(skeleton)
    if not trusted and len(terms) > _MOST_TERMS:
        raise NotClosed(f"more than {_MOST_TERMS:,} terms")
    if not trusted and any(len(term.factors) > _HIGHEST_INTERACTION for term in terms):
        raise NotClosed(f"an interaction of more than {_HIGHEST_INTERACTION} factors")
    return terms


class _Size(NamedTuple):
    """Upper bounds for a part of a formula, once it is expanded."""

    terms: int = 1
    factors: int = 1  # in one term
    names: int = 1  # in all


def _check_work(root: Any) -> None:
    """Bound the work of expanding the terms, which can grow exponentially, before it is done."""
    nodes, sizes, products, steps = [root], dict[int, _Size](), 0, 0
    for node in nodes:
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        parts = [sizes[id(arg)] for arg in getattr(node, "args", ())]
        size, made = _expansion(node, *parts) if len(parts) == 2 else ((*parts, _Size())[0], 0)
        sizes[id(node)] = size
        products += made
        steps += size.terms + _STEPS_A_FACTOR * made * size.factors
        if products > _MOST_PRODUCTS:
            raise NotClosed(f"more than {_MOST_PRODUCTS:,} products of terms")
        if steps > _MOST_STEPS:
            raise NotClosed("so many terms or factors")


def _expansion(node: Any, left: _Size, right: _Size) -> tuple[_Size, int]:
    """The size of an operator's result, and how many products of terms it forms."""
    symbol, names = node.operator.symbol, left.names + right.names
    terms, factors, made = left.terms + right.terms, left.factors + right.factors, 0
    if symbol in ("+", "-"):
        factors = max(left.factors, right.factors)
    elif symbol in ("**", "^"):
        exponent = getattr(node.args[1], "token", "")
        if not (exponent.isdigit() and int(exponent) <= _HIGHEST_POWER):
            raise NotClosed(f"a power of terms other than 1 to {_HIGHEST_POWER}")
        terms = made = left.terms ** int(exponent)
        factors = left.factors * int(exponent)
    elif symbol in ("/", "in"):
        # All of one side's terms become one product, which multiplies each of the other's.
        outer, inner = (left, right) if symbol == "/" else (right, left)
        factors, made = outer.names + inner.factors, terms
    else:
        made = left.terms * right.terms
        terms = made + terms * (symbol != ":")
    return _Size(terms, factors, names), made
