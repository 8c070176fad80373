"""Prints docs/settings.md, from the schema."""

import json

from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings.sources import fields

print("# Settings\n")
print("Those of `adapmen train`. `python scripts/settings_reference.py > docs/settings.md` writes this page.\n")
print("| Setting | Default | Meaning |\n|---|---|---|")
for key, field in fields(RunSettings):
    default = "required" if field.is_required() else "" if field.default is None else json.dumps(field.default)
    print(f"| `{key}` | {default.strip(chr(34))} | {field.description} |")
