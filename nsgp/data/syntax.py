"""Reading one factor of a formula, such as `log(depth + 1)`, as a tree. Nothing is evaluated."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Container

from nsgp.data import operations

# A string comes first, so that a backtick inside one is left alone.
QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""", re.DOTALL)
_OTHER_NAMES = frozenset({"np", "contr", "lag", "hashed", "bool", "float", "int", "str"})


class Column(ast.expr):
    """A reference to a column of the table, by the `name` that it has there."""

    _fields = __match_args__ = ("name",)

    def __init__(self, name: str = "") -> None:
        self.name = name


class Parsed:
    """A factor.

    Attributes:
        tree: Its syntax, in which every use of a column is a `Column`.
        label: Its text, tidied.
        columns: The columns that it reads, each with whether C(...) declares it categorical.
    """

    def __init__(self, code: str, available: Container[str], bare: bool = False) -> None:
        self.columns: dict[str, bool] = {}
        self.tree: ast.expr
        if bare:
            self.tree, self.label, self.columns = Column(code), code, {code: False}
            return
        stem, self._quoted = "_column", dict[str, str]()
        while stem in unicodedata.normalize("NFKC", code):
            stem += "x"

        def substitute(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            self._quoted[placeholder := f"{stem}{len(self._quoted)}_"] = match[1]
            return f" {placeholder} "

        tree = ast.parse(QUOTED.sub(substitute, code).strip(), mode="eval").body
        text = ast.unparse(tree).replace("\n", " ")
        self.label = re.sub(rf"{stem}\d+_", lambda m: quote(self._quoted.get(m[0], m[0])), text)
        # Python reads a micro sign, say, as a Greek mu. The table does not.
        self._spelt = {unicodedata.normalize("NFKC", w): w for w in re.findall(r"\w+", code)}
        self.tree = self._resolve(tree, available, False, frozenset())

    def _column_name(self, node: ast.AST, available: Container[str]) -> str | None:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
                return name
            case ast.Name(id=name) if name in self._quoted:
                return self._quoted[name]
            case ast.Name(id=name):
                spelt = name if name in available else self._spelt.get(name, name)
                reserved = name in _OTHER_NAMES or name in operations.contrasts()
                return spelt if spelt in available or not reserved else None
        return None

    def _resolve(
        self, node: ast.expr, available: Container[str], declared: bool, local: frozenset[str]
    ) -> ast.expr:
        known = operations.dotted_name(node) or ""
        qualified = "." in known and known in operations.CONSTANTS | operations.functions()
        if qualified or known in local:
            return node
        if (name := self._column_name(node, available)) is not None:
            self.columns[name] = self.columns.get(name, False) or declared
            return Column(name)
        function = node.func if isinstance(node, ast.Call) else None
        declared = function is not None and operations.dotted_name(function) == "C"
        for loop in getattr(node, "generators", ())[:1]:  # its iterable lies outside
            loop.iter = self._resolve(loop.iter, available, False, local)
        local |= _bound_names(node)

        def resolve(child: ast.expr) -> ast.expr:
            called = child is function and isinstance(child, ast.Name)
            keep = called or not isinstance(child, ast.AST)
            return child if keep else self._resolve(child, available, declared, local)

        for field, value in ast.iter_fields(node):
            setattr(node, field, [*map(resolve, value)] if type(value) is list else resolve(value))
        return node


def _bound_names(node: ast.AST) -> set[str]:
    """The variables of a lambda or a comprehension, which hide columns within it."""
    if isinstance(node, ast.Lambda):
        return {part.arg for part in ast.walk(node.args) if isinstance(part, ast.arg)}
    targets = (ast.walk(loop.target) for loop in getattr(node, "generators", ()))
    return {part.id for parts in targets for part in parts if isinstance(part, ast.Name)}


def quote(name: str) -> str:
    """A column's name, in backticks if a formula needs them."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def reads_columns(node: ast.AST) -> bool:
    return any(isinstance(part, Column) for part in ast.walk(node))
