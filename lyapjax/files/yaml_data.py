"""YAML 1.2, and so JSON, as plain data, with the line on which each key stands."""

import io

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from lyapjax.errors import InputError
from lyapjax.text import as_number

MOST_VALUES = 100_000  # Counted with aliases expanded.
MOST_DEPTH = 20
_NO_VALUE = (
    "has no value; give one or remove the key (put a space after a colon, and no comma in a number)"
)


def _scalar(node: Node) -> object:
    kind = str(node.tag).rpartition(":")[2]
    if kind == "null":
        return None
    if kind == "bool":
        return node.value.lower() == "true"
    if kind in ("int", "float"):
        digits = node.value.replace("_", "")
        if digits.lstrip("+-").isdecimal() and len(digits) < 19:
            return int(digits)
        number = as_number(digits)
        return node.value if number is None else number
    return node.value


def parse(text: str, name: str) -> tuple[object, dict[str, int]]:
    """Return the data, and the line of each dotted key. `name` goes into error messages."""
    if text.lstrip().startswith("{"):
        text = text.replace("\t", " ")  # JSON may be indented with tabs.
    if len(text) - len(text.translate(str.maketrans("", "", ",:[{\n"))) > 2 * MOST_VALUES:
        raise InputError(f"{name}: holds more than {MOST_VALUES} values")
    depth = 0
    try:
        for event in YAML(typ="safe", pure=True).parse(text):  # Before any recursion can overflow.
            kind = type(event).__name__
            depth += kind.endswith("StartEvent") - kind.endswith("EndEvent")
            if depth > MOST_DEPTH:
                raise InputError(f"{name}, line {event.start_mark.line + 1}: is nested too deeply")
        root = YAML(typ="safe", pure=True).compose(text)
    except (YAMLError, AssertionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{name}, line {mark.line + 1}" if mark else name
        parts = filter(None, (getattr(error, key, None) for key in ("context", "problem")))
        cause = ", ".join(parts) or str(error).splitlines()[0]
        remedy = "check brackets, colons and indentation (spaces, not tabs)"
        raise InputError(f"{where}: is not valid YAML: {cause}; {remedy}") from None

    lines: dict[str, int] = {}
    count = 0

    def build(node: Node, path: tuple[str, ...]) -> object:
        nonlocal count
        count += 1
        if count > MOST_VALUES or len(path) > MOST_DEPTH:
            limits = f"{MOST_VALUES} values or {MOST_DEPTH} levels"
            raise InputError(f"{name}: expands to more than {limits}; use fewer aliases")
        if isinstance(node, SequenceNode):
            return [build(item, (*path, str(k))) for k, item in enumerate(node.value)]
        if not isinstance(node, MappingNode):
            return _scalar(node)
        merged: dict[str, object] = {}
        own: dict[str, object] = {}
        for key_node, value_node in node.value:
            key, line = str(key_node.value).strip()[:100], key_node.start_mark.line + 1
            dotted = ".".join((*path, key))
            if key in own:
                problem = f"is given twice, first on line {lines[dotted]}; keep one"
                raise InputError(f"{name}, line {line}: {dotted}: {problem}")
            if value_node.value == "" and value_node.style is None:
                raise InputError(f"{name}, line {line}: {dotted}: {_NO_VALUE}")
            lines[dotted], value = line, build(value_node, (*path, key))
            if key == "<<" and isinstance(value, dict):
                merged = value
            else:
                own[key] = value
        return merged | own

    return (None if root is None else build(root, ())), lines


def dump(data: object) -> str:
    writer, text = YAML(typ="safe", pure=True), io.StringIO()
    writer.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    writer.width = 200
    writer.dump(data, text)
    return text.getvalue()
