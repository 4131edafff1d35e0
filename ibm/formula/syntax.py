"""Read a formula's text into Python's syntax tree, within limits. The text is never run."""

import ast
import re
import warnings

MAX_LENGTH = 2000
MAX_NESTING = 100

_ADVICE = {
    r"\bif ?\(": "where(condition, a, b)",
    r"&&|\|\||!(?!=)": "'and', 'or' and 'not'",
    r"^[0-9]+[-/.][0-9]+[-/.][0-9]+$": "the time since the start of the run, not a date",
}


class FormulaError(Exception):
    """What is wrong with a formula, and the syntax node or the character where."""

    def __init__(self, cause: str, where: ast.AST | int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.where = cause, where

    def describe(self, text: str) -> str:
        if self.where is None:
            return self.cause
        line = one_line(text)
        if isinstance(self.where, int):
            start, end = self.where, self.where + 1
        else:  # Python counts columns in bytes
            offsets = (getattr(self.where, name) for name in ("col_offset", "end_col_offset"))
            start, end = (len(line.encode()[:offset].decode(errors="ignore")) for offset in offsets)
        left = max(0, start - 60)
        return f"{self.cause}\n    {line[left : left + 110]}\n    {' ' * (start - left)}{'^' * min(end - start, 50)}"


def one_line(text: str) -> str:
    return " ".join(part.strip() for part in text.replace("\t", " ").splitlines()).strip()


def read_syntax(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}")
    line = one_line(text)
    if not line:
        raise FormulaError("the formula is empty")
    for position, character in enumerate(line):
        if not character.isprintable():
            raise FormulaError(f"character {position + 1} (U+{ord(character):04X}) cannot stand in a formula")
    if "#" in line:
        raise FormulaError("a comment cannot stand inside a formula", line.index("#"))
    too_deep = FormulaError(f"the formula is nested more than {MAX_NESTING} levels deep")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            root = ast.parse(line, mode="eval").body
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise too_deep from None
        position = min((error.offset or len(line) + 1) - 1, len(line))
        advice = next((f"; write {text}" for pattern, text in _ADVICE.items() if re.search(pattern, line)), "")
        raise FormulaError(f"not a formula: {error.msg}{advice}", position) from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    level: list[ast.AST] = [root]
    for _ in range(MAX_NESTING + 1):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep
    return root


def names_in(root: ast.expr) -> set[str]:
    """The names that a formula reads, leaving out the functions that it calls."""
    called = {node.func for node in ast.walk(root) if isinstance(node, ast.Call)}
    return {node.id for node in ast.walk(root) if isinstance(node, ast.Name) and node not in called}
