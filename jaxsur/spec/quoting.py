"""Column names in backticks, which Python's parser can read only under other names."""

import ast
import re

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")


class Aliases:
    """A text with an identifier of its own in place of each name in backticks.

    formulaic makes its identifiers from the names' letters, so similar names share one.
    """

    def __init__(self, text: str) -> None:
        self._prefix = "_quoted"
        while self._prefix in text:
            self._prefix += "x"
        self._aliases: dict[str, str] = {}
        self.text = _QUOTED.sub(self._replace, text).strip()
        self.names = {alias: name for name, alias in self._aliases.items()}

    def _replace(self, found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        return f" {self._aliases.setdefault(found[2], f'{self._prefix}{len(self._aliases)}_')} "

    def name(self, identifier: str) -> str:
        """The column or function that an identifier stands for."""
        return self.names.get(identifier, identifier)

    def restore(self, text: str) -> str:
        """A part of `self.text`, with its backticks."""
        return re.sub(rf"{self._prefix}\d+_", lambda found: f"`{self.names[found[0]]}`", text)

    def tree(self) -> ast.expr:
        """The text as a Python expression."""
        return ast.parse(self.text, mode="eval").body

    def unparse(self, node: ast.AST) -> str:
        return self.restore(ast.unparse(node))


def quote(name: str) -> str:
    """A column's name as a formula writes it."""
    return name if name.isidentifier() else f"`{name}`"


def unquoted(text: str) -> str:
    """A text with blanks in place of its strings and its names in backticks."""
    return _QUOTED.sub(lambda found: " " * len(found[0]), text)
