"""Runs ProVerif on each case of cases.toml, and compares every result with the expected one."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent
LIBRARIES = ("primitives.pvl", "handshake_steps.pvl")
PROVED, FOUND, UNDECIDED = "proved", "trace found", "undecided"
# A comment before each query names it. A claim must be proved, and a run must be found.
_QUERY = re.compile(r"\(\* (claim|run) (\w+):")
# A line that begins "RESULT (" is a remark on the result before it.
_RESULT = re.compile(r"^RESULT (?!\()(.*)$", re.MULTILINE)


class CaseError(Exception):
    pass


class Case(NamedTuple):
    name: str
    source: str
    expected: dict[str, str]
    """By the name of the query, in the order of the model."""


def changed(source: str, name: str, edits: list[list[str]]) -> str:
    for old, new in edits:
        if (count := source.count(old)) != 1:
            raise CaseError(f"{name} must match once, but `{old}` is there {count} times")
        source = source.replace(old, new)
    return source


def expectations(source: str, attacks: list[str]) -> dict[str, str]:
    queries = _QUERY.findall(source)
    if unknown := set(attacks) - {name for kind, name in queries if kind == "claim"}:
        raise CaseError(f"the model has no claim named {', '.join(sorted(unknown))}")
    return {name: FOUND if kind == "run" or name in attacks else PROVED for kind, name in queries}


def load_cases() -> list[Case]:
    table = tomllib.loads((FOLDER / "cases.toml").read_text())
    cases = []
    for model, variants in table["cases"].items():
        real = "\n".join((FOLDER / file).read_text() for file in (*LIBRARIES, f"{model}.pv"))
        for variant, attacks in variants.items():
            source = real
            for name in [] if variant == "as_is" else variant.split("+"):
                source = changed(source, name, table["changes"][name])
            cases.append(Case(f"{model}.{variant}", source, expectations(source, attacks)))
    return cases


def results(output: str) -> list[str]:
    found = []
    parts = _RESULT.split(output)
    for before, line in zip(parts[::2], parts[1::2], strict=False):
        if line.endswith(" is true."):
            found.append(PROVED)
        elif line.endswith(" is false.") and "A trace has been found." in before:
            found.append(FOUND)
        else:
            found.append(UNDECIDED)
    return found


def differences(expected: dict[str, str], output: str) -> list[str]:
    found = results(output)
    if not found or len(found) != len(expected):
        return [f"{len(found)} results for {len(expected)} queries"]
    pairs = zip(expected.items(), found, strict=True)
    return [f"{name}: expected {want}, got {got}" for (name, want), got in pairs if want != got]


def run(case: Case, folder: Path, timeout: float) -> list[str]:
    """Leaves the whole model and the prover's output in `folder`. Returns what is wrong."""
    model, log = folder / f"{case.name}.pv", folder / f"{case.name}.txt"
    model.write_text(case.source)
    try:
        with log.open("w") as file:
            done = subprocess.run(["proverif", model], stdout=file, stderr=file, timeout=timeout)
    except subprocess.TimeoutExpired:
        return [f"no answer in {timeout:g} s; raise --timeout"]
    output = log.read_text()
    if done.returncode:
        return [f"proverif ended with status {done.returncode}", *output.splitlines()[-2:]]
    return differences(case.expected, output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prefix", nargs="*", help="run only the cases whose names begin so")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the models and traces here")
    parser.add_argument("--timeout", type=float, default=300, help="seconds for each case")
    options = parser.parse_args()
    if not shutil.which("proverif"):
        sys.exit("error: proverif is not on the PATH; install ProVerif 2.05 (see docs/proofs.md)")
    try:
        cases = [c for c in load_cases() if c.name.startswith(tuple(options.prefix) or "")]
    except CaseError as error:
        sys.exit(f"error: {error}; correct proofs/cases.toml")
    if not cases:
        sys.exit("error: no case has such a name; see proofs/cases.toml")
    failed = 0
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for case in cases:
            began = time.monotonic()
            wrong = run(case, folder, options.timeout)
            failed += bool(wrong)
            verdict = "FAIL" if wrong else "ok"
            print(f"{verdict:4} {time.monotonic() - began:5.1f} s  {case.name}", flush=True)
            for line in wrong:
                print(f"{'':15}{line}", flush=True)
    if failed:
        sys.exit(f"{failed} of {len(cases)} cases failed; --keep DIR saves the prover's output")
    print(
        f"All {sum(len(c.expected) for c in cases)} results of {len(cases)} cases are as expected."
    )


if __name__ == "__main__":
    main()
