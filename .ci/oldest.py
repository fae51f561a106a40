"""Print pip constraints for the oldest versions that pyproject.toml allows its users."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["plot"] + extras["fast"]:
    print(requirement.replace(">=", "=="))
# The tests use pyarrow, whose newest versions need NumPy 2 and do not tell pip so.
print("pyarrow<22")
