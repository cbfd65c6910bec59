"""Print the oldest version of each dependency that pyproject.toml allows, for pip."""

import re
import sys
import tomllib
from pathlib import Path

FOR_DEVELOPERS = {"test", "lint", "bench", "docs", "geff", "napari"}

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
needs = project["dependencies"] + [n for e in extras.keys() - FOR_DEVELOPERS for n in extras[e]]
for need in sorted(needs):
    bound = re.match(r"([\w.-]+)>=([\d.]+)", need) or sys.exit(f"{need} has no lower bound")
    print(f"{bound[1]}=={bound[2]}")
