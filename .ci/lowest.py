"""Print the oldest version of each dependency that pyproject.toml allows, for pip."""

import re
import sys
import tomllib
from pathlib import Path

FOR_DEVELOPERS = {"test", "lint", "bench", "docs"}
NEED_NEWER = {"geff", "napari"}  # they bring dependencies of their own, with higher bounds

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
tried = extras.keys() - FOR_DEVELOPERS - NEED_NEWER
needs = project["dependencies"] + [n for e in tried for n in extras[e]]
for need in sorted(needs):
    bound = re.match(r"([\w.-]+)>=([\d.]+)", need) or sys.exit(f"{need} has no lower bound")
    print(f"{bound[1]}=={bound[2]}")
