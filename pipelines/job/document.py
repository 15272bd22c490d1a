"""From YAML text to plain values that remember their lines. Nothing in the text is ever run."""

import re
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from regrid.errors import InputError

#: The keys and list indices that lead to a value.
Place: TypeAlias = tuple[str | int, ...]

MOST_BYTES = 128_000
#: Limits on the job once its aliases are expanded.
_MOST_VALUES, _MOST_CHARACTERS, _MOST_LEVELS = 50_000, 1_000_000, 20

_UNQUOTED = "A path that has {name} in it, or starts with *, needs quotation marks here. Add them."
_UNQUOTED_PATTERN = re.compile(r"""^[^"'#]*(?:[\s\[]\*\S*[./]|\{(?:name|stem|folder)\})""")
_TAG = "tag:yaml.org,2002:"
_TEXT_TAGS = ("str", "timestamp", "value", "merge")
_QUOTED = re.compile(r'"(?:[^"\\\n]|\\.)*"?')
_ESCAPE = re.compile(r'\\(?:[\\"/ ]|x[89A-F][0-9A-F]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]")
#: Word processors and web pages leave these where a space was meant.
_ODD_SPACE = re.compile(r"(?m)^[ \xa0]+|(?<=[:,-])\xa0+|\xa0+$")


class JobError(InputError):
    """A fault in a job, whose message already names the file and line."""


@dataclass
class Document:
    """The values of a YAML file, and the line of each. Those of a command line have no name."""

    name: str | None
    values: Any = None
    lines: dict[Place, int] = field(default_factory=dict)

    def line(self, place: Place) -> int:
        """The line of a value, or of the nearest one that encloses it."""
        enclosing = (place[:length] for length in range(len(place), -1, -1))
        return next((self.lines[part] for part in enclosing if part in self.lines), 1)

    def error(self, where: Place | int, message: str) -> JobError:
        """An error at a place or a line."""
        line = where if isinstance(where, int) else self.line(where)
        return JobError(f"{self.name}, line {line}: {message}" if self.name else message)


def parse(text: str, name: str) -> Document:
    """Read one YAML 1.2 document."""
    document = Document(name)
    text = _ODD_SPACE.sub(lambda spaces: " " * len(spaces[0]), text)
    text = re.sub(r"(?m)(?<![ \t])[ \t]+$", "", _QUOTED.sub(_keep_backslashes, text))
    if control := _CONTROL.search(text):
        raise document.error(
            text.count("\n", 0, control.start()) + 1,
            f"Found the control character {control[0]!r}. A job is a YAML text file; "
            "'regrid init FILE' writes one for a survey.",
        )
    try:
        root = YAML(typ="safe", pure=True).compose(text)
    except MarkedYAMLError as error:
        raise _syntax_error(document, text.split("\n"), error) from None
    except RecursionError:
        raise document.error(
            1, f"The job is nested over {_MOST_LEVELS} deep. Flatten it."
        ) from None
    except (YAMLError, AssertionError, ValueError, OverflowError):
        raise document.error(1, "This is not YAML 1.2. Check its directives and escapes.") from None
    if root is not None:
        document.lines[()] = root.start_mark.line + 1
        document.values = _Builder(document).value(root, ())
    return document


def _keep_backslashes(quoted: re.Match[str]) -> str:
    """No job needs a tab or a line feed in a value, so "data\\new.sgy" is a Windows path."""
    is_path = "\\" in _ESCAPE.sub("", quoted[0])
    return quoted[0].replace("\\", "\\\\") if is_path else quoted[0]


def _syntax_error(document: Document, lines: list[str], error: MarkedYAMLError) -> JobError:
    """The parser's complaint, without its quotation of the text, which may hold a password."""
    line = min(error.problem_mark.line + 1, len(lines))
    problem, context = str(error.problem), str(error.context or "")
    if "\t" in lines[line - 1].split("#")[0]:
        return document.error(line, "Found a tab, which YAML does not allow. Indent with spaces.")
    if "another document" in problem:
        return document.error(line, "Found a second YAML document. Keep one job in each file.")
    if _UNQUOTED_PATTERN.search(lines[line - 1]):
        return document.error(line, _UNQUOTED)
    remedy = "Check the indentation, and that each key is followed by a colon and a space."
    if error.context_mark and ("flow" in context or "quoted" in context or "key" in context):
        line = error.context_mark.line + 1
        if "key" not in context:
            remedy = "Check the commas, and close each bracket and quotation mark."
    problem = re.sub(r"(undefined alias).*", r"\1", problem)
    return document.error(line, f"This is not valid YAML ({problem}). {remedy}")


class _Builder:
    """Turns nodes into lists, dicts and scalars, within the limits."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._values = self._characters = 0

    def value(self, node: Node, place: Place, level: int = 0) -> Any:
        self._count(node, level)
        tag = str(node.tag).removeprefix(_TAG)
        if isinstance(node, MappingNode) and tag == "map":
            return self._mapping(node, place, level)
        if isinstance(node, SequenceNode) and tag == "seq":
            for index, item in enumerate(node.value):
                self._document.lines.setdefault((*place, index), item.start_mark.line + 1)
            return [self.value(item, (*place, n), level + 1) for n, item in enumerate(node.value)]
        if isinstance(node.value, str) and tag in (*_TEXT_TAGS, "null", "bool", "int", "float"):
            return _scalar(tag, node.value)
        raise self._error(node, f"Found the YAML tag '{tag}'. A job holds plain values: remove it.")

    def _mapping(self, node: MappingNode, place: Place, level: int) -> dict[str, Any]:
        values: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = self.value(key_node, place, level + 1)
            if isinstance(key, dict | list):
                raise self._error(key_node, "A key must be a word. Check the brackets and colons.")
            key = key_node.value
            if key == "<<":
                merged = self.value(value_node, (*place, key), level + 1)
                for part in merged if isinstance(merged, list) else [merged]:
                    if not isinstance(part, dict):
                        raise self._error(key_node, "'<<' merges mappings. Give an alias of one.")
                    inherited = part | inherited
                continue
            if key in values:
                raise self._error(
                    key_node,
                    f"Duplicate key '{key}', first given on line "
                    f"{self._document.line((*place, key))}. Keep one of the two.",
                )
            self._document.lines[(*place, key)] = key_node.start_mark.line + 1
            values[key] = self.value(value_node, (*place, key), level + 1)
        return inherited | values

    def _count(self, node: Node, level: int) -> None:
        self._values += 1
        self._characters += len(node.value) if isinstance(node.value, str) else 0
        if level > _MOST_LEVELS:
            raise self._error(
                node, f"The job is nested over {_MOST_LEVELS} deep. Remove aliases that nest."
            )
        if self._values > _MOST_VALUES or self._characters > _MOST_CHARACTERS:
            raise self._error(
                node,
                f"With its aliases expanded the job exceeds the limit of {_MOST_VALUES:,} values "
                f"or {_MOST_CHARACTERS:,} characters. Put long lists in a table, and give its "
                "path.",
            )

    def _error(self, node: Node, message: str) -> JobError:
        return self._document.error(node.start_mark.line + 1, message)


def _scalar(tag: str, text: str) -> Any:
    if tag == "null":
        return None
    if tag == "bool":
        return text.lower() in ("true", "yes", "on", "y")
    try:
        if tag == "int":
            return int(text, 0 if re.match(r"[-+]?0[box]", text) else 10)
        if tag == "float":
            return float(re.sub(r"(?i)\.(inf|nan)", r"\1", text))
    except ValueError:
        pass
    return text
