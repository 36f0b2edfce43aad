"""Writes docs/configuration.md and docs/config.schema.json from the models.

Run: python -m tests.review.reference
"""

import json
from pathlib import Path

from relayauth.config.settings import Settings

DOCS = Path(__file__).parents[2] / "docs"

VARIABLE = {"type": "string", "pattern": r"\$\{"}
WORDS = {"string": "text", "integer": "whole number", "boolean": "true or false"}

INTRODUCTION = """\
# Configuration

<!-- Generated from relayauth/config by `python -m tests.review.reference`. -->

Every key of `relayauth.yaml`. `relayauth check` reports each fault with its file and line.

- Paths are relative to the file that holds them.
- `${NAME}` and `${NAME:-default}` read the environment. `$${` is a literal `${`.
- A duration is seconds, or `500ms`, `30s`, `5m`, `1h`, `7d`.
- One value may stand where a list is expected.
- An unknown key is an error. So is a repeated one, and the message names both lines.
- A value is read as the type of its key, so an id such as `007` or `no` needs no quotes.
- Files may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, with any line ends.

For completion and checks in an editor, copy [config.schema.json](config.schema.json) beside the
file and start the file with this line. In a tenant's own file, append `#/$defs/Tenant` to it.

```yaml
# yaml-language-server: $schema=config.schema.json
```
"""


def model_schema():
    schema = Settings.model_json_schema()
    tenants = schema["properties"]["tenants"]
    schema["properties"]["tenants"] = {
        "description": tenants.pop("description"),
        "anyOf": [tenants, {"type": "string", "format": "path"}],
    }
    return schema


def as_typed(schema):
    """The loader takes more than the models' types say: variables, bare numbers, empty keys."""
    schema = {key: value for key, value in schema.items() if key not in ("title", "format")}
    for key in ("properties", "$defs"):
        if key in schema:
            schema[key] = {name: as_typed(one) for name, one in schema[key].items()}
    for key in ("items", "additionalProperties"):
        if isinstance(schema.get(key), dict):
            schema[key] = as_typed(schema[key])
    if "anyOf" in schema:
        schema["anyOf"] = [as_typed(one) for one in schema["anyOf"]]
    kind = schema.get("type")
    if "enum" in schema or "const" in schema or kind in ("integer", "number", "boolean"):
        about = {key: schema.pop(key) for key in ("description", "default") if key in schema}
        return {**about, "anyOf": [schema, VARIABLE]}
    if kind == "string":
        schema["type"] = ["string", "number", "boolean"]
    elif kind in ("object", "array") and not schema.get("required") and not schema.get("minItems"):
        schema["type"] = [kind, "null"]
    return schema


def json_schema():
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "relayauth.yaml"}
    return json.dumps(head | as_typed(model_schema()), indent=2) + "\n"


def type_of(schema):
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        return f"[{name}](#{name.lower()})"
    if "anyOf" in schema:
        choices = [one for one in schema["anyOf"] if one.get("type") != "null"]
        if [one.get("type") for one in choices] == ["number", "string"]:
            return "duration"
        if len(choices) == 2 and choices[1].get("items") == choices[0]:
            return type_of(choices[1])
        return ", or ".join(dict.fromkeys(map(type_of, choices)))
    if "enum" in schema or "const" in schema:
        return " / ".join(f"`{one}`" for one in schema.get("enum", [schema.get("const")]))
    if schema.get("type") == "array":
        return f"list of {type_of(schema['items'])}"
    if schema.get("type") == "object":
        inner = schema.get("additionalProperties")
        return f"map of {type_of(inner)}" if isinstance(inner, dict) else "map"
    named = {"path": "path", "password": "secret"}.get(schema.get("format"))
    return named or WORDS.get(schema.get("type"), schema.get("type", "any"))


def default_of(name, schema, model):
    if name in model.get("required", ()):
        return "required"
    default = schema.get("default")
    if default in (None, "", [], {}) or "$ref" in schema:
        return ""
    if isinstance(default, list):
        return "all" if len(default) > 5 else f"`[{', '.join(map(str, default))}]`"
    return f"`{default if isinstance(default, str) else json.dumps(default)}`"


def references(schema):
    if isinstance(schema, dict):
        if "$ref" in schema:
            yield schema["$ref"].rpartition("/")[2]
        schema = list(schema.values())
    for inner in schema if isinstance(schema, list) else ():
        yield from references(inner)


def sections(title, model, models, done):
    yield from ("", f"## {title}", "", " ".join(model.get("description", "").split()), "")
    yield from ("| Key | Type | Default | Meaning |", "|---|---|---|---|")
    for name, one in model["properties"].items():
        cells = (f"`{name}`", type_of(one), default_of(name, one, model), one["description"])
        yield "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"
    for name in references(model["properties"]):
        if name not in done:
            done.add(name)
            yield from sections(name, models[name], models, done)


def markdown():
    schema = model_schema()
    return INTRODUCTION + "\n".join(sections("Top level", schema, schema["$defs"], set())) + "\n"


GENERATED = {"configuration.md": markdown, "config.schema.json": json_schema}

if __name__ == "__main__":
    for file, generate in GENERATED.items():
        (DOCS / file).write_text(generate(), "utf-8")
