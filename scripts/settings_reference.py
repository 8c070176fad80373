"""Print docs/settings.md from the schema."""

import json

from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.settings.schema import COMMON_KEYS
from adapmen_ray.settings.sources import fields

INTRODUCTION = """# Settings

Give these to `adapmen train` as `key=value` words, or in a [settings file](commands.md). For example:

```sh
adapmen train env=Pendulum-v1 expert=model.zip query_budget=1000
```

Where the default is blank, the setting is off or follows from the environment, the expert and the other settings.
A run's `config.yaml` has the values that it used.
`python scripts/settings_reference.py > docs/settings.md` writes this page."""

known = dict(fields(RunSettings))
common = {key: known.pop(key) for key in COMMON_KEYS}
print(INTRODUCTION)
for title, part in (("Common settings", common), ("Advanced settings", known)):
    print(f"\n## {title}\n\n| Setting | Default | Meaning |\n|---|---|---|")
    for key, field in part.items():
        default = "required" if field.is_required() else "" if field.default is None else json.dumps(field.default)
        print(f"| `{key}` | {default.strip(chr(34))} | {field.description} |")
