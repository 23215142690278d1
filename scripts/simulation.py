"""What the scripts that run `tenure simulate` share."""

import json
import os
import subprocess
import tempfile
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
TENURE = os.environ.get("TENURE", str(ROOT / "target/release/tenure"))
Json = dict[str, Any]


def tenure(*arguments: object) -> Json:
    output = subprocess.run([TENURE, *map(str, arguments), "--json"], check=True, stdout=subprocess.PIPE).stdout
    answer: Json = json.loads(output)
    return answer


def scenario(name: str) -> Json:
    return tomllib.loads((ROOT / "examples/scenarios" / f"{name}.toml").read_text())


def toml(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)


def on_scenario(command: str, settings: Json, *flags: object) -> Json:
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        file.writelines(f"{key} = {toml(value)}\n" for key, value in settings.items())
        file.flush()
        return tenure(command, file.name, *flags)


def repeated(flag: str, values: Iterable[object]) -> list[object]:
    return [word for value in values for word in (flag, value)]


def warm(settings: Json, measure: str, *flags: object) -> list[float]:
    """Each run's `miss_ratio` or `miss_cost` after the warm-up."""
    return [run["after_warm_up"][measure] for run in on_scenario("simulate", settings, *flags)["runs"]]


def with_each_tenant(settings: Json, **changes: object) -> Json:
    return {**settings, "tenants": {name: {**tenant, **changes} for name, tenant in settings["tenants"].items()}}


def change(new: float, old: float) -> str:
    return f"{(new / old - 1) * 100:+.1f}%"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(names: Sequence[str], text_columns: int = 1) -> None:
    print()
    row(*names)
    row(*["---"] * text_columns, *["--:"] * (len(names) - text_columns))
