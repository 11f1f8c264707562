"""Install trisplit as users would, each time into an empty environment outside the checkout, and try it there."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
OLDEST = "3.11"
UV = [sys.executable, "-m", "uv", "--quiet"]
EXTRAS = "[excel,parquet,sklearn,dask,cvxpy]"


def run(*command, folder):
    subprocess.run([str(word) for word in command], cwd=folder, check=True)


def environment(folder, python, *requirements):
    folder.mkdir()
    run(*UV, "venv", "--python", python, "venv", folder=folder)
    run(*UV, "pip", "install", "--python", "venv", *requirements, folder=folder)
    return folder / "venv" / "bin"


def newest_python():
    """The newest that uv or pyenv has on this machine. ``uv python install`` adds a later one."""
    listing = subprocess.run([*UV[:-1], "python", "list", "--only-installed"], capture_output=True, text=True).stdout
    found = {int(minor): f"3.{minor}" for minor in re.findall(r"^cpython-3\.(\d+)\.\d+-", listing, re.MULTILINE)}
    for path in Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/3.*[0-9]/bin/python"):
        found[int(path.parts[-3].split(".")[1])] = path
    return found[max(found)]


def try_the_commands(programs):
    data, folder = ROOT / "examples" / "data", programs.parent.parent
    for arguments in (
        ["demo"],
        ["portfolio", data / "prices.csv", "--risk", "cvar", "--max-sharpe"],
        ["complete", data / "ratings.csv", "--save", "model.npz"],
        ["recommend", "model.npz", "user1", "--by", "relevance"],
        ["impute", data / "measurements.csv"],
        ["correlation", data / "correlation.csv"],
    ):
        run(programs / "trisplit", *arguments, "--quiet", "--out", "out.csv", folder=folder)


def run_the_tests(programs):
    run(
        programs / "python", "-m", "pytest", "-q", "-n", 2, "--tb=short", "-p", "no:cacheprovider", "tests", folder=ROOT
    )


def main(wanted):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run(*UV, "build", "--wheel", "--out-dir", scratch, ROOT, folder=scratch)
        wheel = next(scratch.glob("*.whl"))
        if "wheel" in wanted:
            try_the_commands(environment(scratch / "wheel", OLDEST, wheel))
        if "git" in wanted:
            try_the_commands(environment(scratch / "git", OLDEST, f"trisplit @ git+{ROOT.as_uri()}"))
        if "lowest" in wanted:
            # Only what users install is held down. The tests' own tools take any version that fits with it.
            pins = scratch / "lowest.txt"
            extras = [f"--extra={extra}" for extra in EXTRAS.strip("[]").split(",")]
            lowest = ["--resolution=lowest-direct", f"--python-version={OLDEST}", "--no-deps", "-o", pins]
            run(*UV, "pip", "compile", ROOT / "pyproject.toml", *extras, *lowest, folder=scratch)
            run_the_tests(environment(scratch / "lowest", OLDEST, f"{wheel}[test]", "--constraint", pins))
        if "newest" in wanted:
            run_the_tests(environment(scratch / "newest", newest_python(), f"{wheel}[test]"))
    print(f"These installs work: {', '.join(wanted)}")


if __name__ == "__main__":
    main(sys.argv[1:] or ["wheel", "git", "lowest", "newest"])
