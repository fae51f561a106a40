"""Run the benchmarks and print a Markdown table.

python benchmarks/run.py            all of them
python benchmarks/run.py batch      those whose module or function name holds "batch"
"""

import importlib
import inspect
import os
import sys
from pathlib import Path

from harness import Row
from threadpoolctl import threadpool_limits

HERE = Path(__file__).parent
# The readers of the public data are shared with the tests.
sys.path.append(str(HERE.parent / "tests"))


def main(words):
    # Or a row would depend on which others had run. Those for the kernel ask for it.
    os.environ["SKINV_COMPILE"] = "never"
    print(Row.HEADER)
    for path in sorted(HERE.glob("bench_*.py")):
        module = importlib.import_module(path.stem)
        for name, function in list(vars(module).items()):
            wanted = not words or any(word in f"{path.stem}.{name}" for word in words)
            if (
                wanted
                and inspect.isgeneratorfunction(function)
                and function.__module__ == path.stem
                and not name.startswith("_")
            ):
                with threadpool_limits(1):
                    for row in function():
                        print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
