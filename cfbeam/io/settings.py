"""Settings from YAML. Values stay text, so that they are read exactly as the flags are."""

import re
from pathlib import Path

import yaml

from cfbeam.errors import InputError
from cfbeam.io.files import read_text

_NOTHING = ("", "~", "null", "none")


def key_name(key: str) -> str:
    return key.strip().lstrip("-").lower().replace("-", "_").replace(" ", "_")


def read_settings(path: Path) -> dict[str, str | list[str]]:
    """A flat mapping from keys to a value or a list of values. Keys whose value is null are left out."""
    text = re.sub(r"[ \t]+$", "", read_text(path), flags=re.MULTILINE).replace("\t", "  ")
    try:
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > 2 or isinstance(event, yaml.AliasEvent):
                line = event.start_mark.line + 1 if event.start_mark else 1
                raise InputError(f"{path}: line {line}: give each key a value or a list, with no nesting or alias")
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise InputError(f"{path}: not valid YAML: {cause}") from error
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path}: expected lines of the form 'key: value'")
    settings: dict[str, str | list[str]] = {}
    seen = set()
    for key, value in root.value:
        where = f"{path}: line {key.start_mark.line + 1}"
        if not isinstance(key, yaml.ScalarNode) or isinstance(value, yaml.MappingNode):
            raise InputError(f"{where}: give each key a value or a list, with no nesting or alias")
        if (name := key_name(key.value)) in seen:
            raise InputError(f"{where}: {name} is given twice")
        seen.add(name)
        if isinstance(value, yaml.SequenceNode):
            settings[name] = [item.value for item in value.value]
        elif value.value.lower() not in _NOTHING:
            settings[name] = value.value
    return settings
