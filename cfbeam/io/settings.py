"""Settings from YAML. Values stay text, so that they are read exactly as the flags are."""

import re
from pathlib import Path
from typing import Any

import yaml

from cfbeam.errors import InputError
from cfbeam.io.files import read_text

_NOTHING = ("", "~", "null", "none")


def key_name(key: str) -> str:
    return key.strip().lstrip("-").lower().replace("-", "_").replace(" ", "_")


def read_settings(path: Path) -> dict[str, Any]:
    """A mapping from keys to a value or a list of values; `sweep` may hold one such mapping. Nulls are left out."""
    text = re.sub(r"[ \t]+$", "", read_text(path), flags=re.MULTILINE).replace("\t", "  ")
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > 3 or isinstance(event, yaml.AliasEvent):
                line = event.start_mark.line + 1 if event.start_mark else 1
                raise InputError(f"{path}: line {line}: give each key a value or a list, with no nesting or alias")
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise InputError(f"{path}: not valid YAML: {cause}") from error
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path}: expected lines of the form 'key: value'")
    return _mapping(path, root, nested="sweep")


def _mapping(path: Path, root: yaml.MappingNode, nested: str | None) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    seen = set()
    for key, value in root.value:
        where = f"{path}: line {key.start_mark.line + 1}"
        items = value.value if isinstance(value, yaml.SequenceNode) else [value]
        inner = (
            isinstance(key, yaml.ScalarNode) and key_name(key.value) == nested and isinstance(value, yaml.MappingNode)
        )
        if not inner and not all(isinstance(node, yaml.ScalarNode) for node in (key, *items)):
            raise InputError(f"{where}: give each key a value or a list, with no nesting or alias")
        if (name := key_name(key.value)) in seen:
            raise InputError(f"{where}: {name} is given twice")
        seen.add(name)
        if inner:
            settings[name] = _mapping(path, value, None)
        elif isinstance(value, yaml.SequenceNode):
            settings[name] = [item.value for item in value.value]
        elif value.value.lower() not in _NOTHING:
            settings[name] = value.value
    return settings
