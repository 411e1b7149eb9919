"""The runner of the proofs judges the prover's output strictly. No prover runs here."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from modware.protocol.crypto import Label

RUNNER = Path(__file__).parents[1] / "proofs" / "prove.py"
prove = runpy.run_path(str(RUNNER))

MODEL = "(* run completes: it ends. *) (* claim agrees: both ends do. *)"
TRUE = "RESULT event(A) ==> event(B) is true.\n"
FALSE = "A trace has been found.\nRESULT event(A) ==> event(B) is false.\n"
OPEN = "A trace has been found.\nRESULT event(A) ==> event(B) cannot be proved.\n"
REMARK = "RESULT (but event(A) ==> event(B) is true.)\n"


def judge(output, *attacks):
    return prove["differences"](prove["expectations"](MODEL, attacks), output)


def test_the_expected_results_pass():
    assert judge(FALSE + TRUE) == []
    assert judge(FALSE + FALSE + REMARK, "agrees") == []


@pytest.mark.parametrize(
    ("output", "attacks", "said"),
    [
        (FALSE + FALSE, [], "agrees: expected proved, got trace found"),
        (FALSE + OPEN + REMARK, [], "agrees: expected proved, got undecided"),
        (TRUE + TRUE, [], "completes: expected trace found, got proved"),
        (FALSE + TRUE, ["agrees"], "agrees: expected trace found, got proved"),
        (FALSE + OPEN, ["agrees"], "agrees: expected trace found, got undecided"),
        (FALSE + "RESULT x is false.\n", ["agrees"], "agrees: expected trace found, got undecided"),
        (FALSE, [], "1 results for 2 queries"),
        (FALSE + TRUE + TRUE, [], "3 results for 2 queries"),
    ],
)
def test_any_other_result_or_a_missing_one_fails(output, attacks, said):
    assert judge(output, *attacks) == [said]


@pytest.mark.parametrize("source", ["no such text", "check check"])
def test_a_change_must_match_exactly_once(source):
    with pytest.raises(prove["CaseError"], match="must match once"):
        prove["changed"](source, "no_check", [["check", ""]])


def test_an_attack_on_a_claim_that_the_model_lacks_is_refused():
    with pytest.raises(prove["CaseError"], match="no claim named agress"):
        judge("", "agress")


def test_every_change_still_applies_and_every_model_has_a_run():
    cases = prove["load_cases"]()
    assert len({case.source for case in cases}) == len(cases)
    assert all(case.expected["completes"] == prove["FOUND"] for case in cases)
    models = {f"{path.stem}.as_is" for path in RUNNER.parent.glob("*.pv")}
    assert models and models <= {case.name for case in cases}


def test_the_models_have_the_labels_of_the_code():
    declared = re.findall(
        r"(?m)^const (.*): bitstring", RUNNER.with_name("primitives.pvl").read_text()
    )
    used = {
        label.value[len("modware/1 ") : -1].decode().upper().replace(" ", "_") for label in Label
    }
    assert set(", ".join(declared).split(", ")) - {"empty"} == used


def run_with(path):
    command = [sys.executable, RUNNER, "records.as_is"]
    return subprocess.run(command, env={"PATH": str(path)}, capture_output=True, text=True)


def test_a_missing_prover_is_named(tmp_path):
    done = run_with(tmp_path)
    assert done.returncode == 1
    assert "proverif is not on the PATH" in done.stderr


@pytest.mark.parametrize(
    ("output", "status", "expected"),
    [(FALSE + TRUE * 3, 0, 0), (FALSE + TRUE * 3, 2, 1), (FALSE * 4, 0, 1), ("", 0, 1)],
)
def test_the_command_succeeds_only_if_the_prover_does_and_agrees(
    tmp_path, output, status, expected
):
    stand_in = tmp_path / "proverif"
    stand_in.write_text(f"#!/bin/sh\necho '{output}'\nexit {status}\n")
    stand_in.chmod(0o755)
    done = run_with(tmp_path)
    assert done.returncode == expected
    assert done.stdout.split()[0] == ("FAIL" if expected else "ok")
