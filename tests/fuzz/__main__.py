import argparse
import hashlib
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.fuzz.targets import TARGETS

DEVICES = "real-devices"
"""Not a parser for atheris, but seeded sequences through a whole plant: see tests/real_devices."""

# What a mutation is unlikely to spell by itself, or hides behind a comparison made in C.
WORDS = (
    *(b"\xc0", b"\xc3", b"\xcf" + b"\xff" * 8, b"\xd3\x80" + bytes(7), b"\xcb\x7f\xf8" + bytes(6)),
    *(b"\xd6\xff\0\0\0\0", b"\xdd\xff\xff\xff\xff", b"\x91" * 60, b"\xed\xa0\x80"),
    *(b"nan", b"inf", b"1e999", b"-1", b"9" * 60, b"true", b"null", b"[]", b"{}", b"[" * 60),
    *(b"1979-05-27", b"07:32:00", b"\\u0000", b"\\ud800", b"%00", b"~", b"\xc2\xb2", b"::"),
)


def fuzz(name, seconds, directory):
    """Returns whether it held. The corpus stays, so the next run goes on from this one."""
    corpus, log = directory / name, directory / f"{name}.log"
    corpus.mkdir(exist_ok=True)
    for seed in TARGETS[name].seeds():
        (corpus / hashlib.sha1(seed).hexdigest()).write_bytes(seed)
    flags = {
        "max_total_time": seconds, "max_len": 20_000, "len_control": 0, "timeout": 10,
        "print_final_stats": 1,
        "dict": directory / "words", "artifact_prefix": f"{directory / name}-",
    }  # fmt: skip
    words = [name, corpus, *(f"-{flag}={value}" for flag, value in flags.items())]
    with log.open("wb") as output, tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(
            [sys.executable, "-m", "tests.fuzz.engine", *words],
            stdout=output,
            stderr=output,
            env=os.environ | {"TMPDIR": scratch},  # libFuzzer exits without cleaning up
        )
    text = log.read_text(errors="replace")
    runs = re.search(r"number_of_executed_units: (\d+)", text)
    verdict = "ok" if done.returncode == 0 else f"FAILED, see {log}"
    if found := re.search(r"Test unit written to (\S+)", text):
        verdict += f"; add {found[1]} to tests/fuzz/test_findings.py"
    print(f"{name:<15} {int(runs[1]) if runs else 0:>10,} inputs  {verdict}", flush=True)
    return done.returncode == 0


def try_real_devices(seconds, directory):
    """Returns whether the rules held. It always finishes a seed, which takes a few minutes."""
    log = directory / f"{DEVICES}.log"
    with log.open("wb") as output:
        words = [sys.executable, "-m", "tests.real_devices", "--seconds", str(seconds)]
        done = subprocess.run(words, stdout=output, stderr=output)
    runs = sum(map(int, re.findall(r"(\d+) sequences", log.read_text(errors="replace"))))
    verdict = "ok" if done.returncode == 0 else f"FAILED, see {log}"
    print(f"{DEVICES:<15} {runs:>10,} inputs  {verdict}", flush=True)
    return done.returncode == 0


def main():
    known = [*TARGETS, DEVICES]
    parser = argparse.ArgumentParser("python -m tests.fuzz")
    parser.add_argument("targets", nargs="*", help=f"default: all of {', '.join(known)}")
    parser.add_argument("--seconds", type=int, default=15, help="for each target")
    parser.add_argument("--dir", type=Path, default=Path("build/fuzz"), help="for corpora and logs")
    options = parser.parse_args()
    if unknown := [name for name in options.targets if name not in known]:
        parser.error(f"there is no target {unknown[0]!r}; see --help")
    if options.seconds < 1:
        parser.error("--seconds must be at least 1")  # to libFuzzer, 0 means for ever
    chosen = options.targets or known
    if set(chosen) & set(TARGETS) and not importlib.util.find_spec("atheris"):
        parser.error("atheris is not installed; run `make fuzz`")
    options.dir.mkdir(parents=True, exist_ok=True)
    escaped = ("".join(f"\\x{byte:02x}" for byte in word) for word in WORDS)
    (options.dir / "words").write_text("".join(f'"{word}"\n' for word in escaped))
    held = [fuzz(name, options.seconds, options.dir) for name in chosen if name != DEVICES]
    if DEVICES in chosen:
        held.append(try_real_devices(options.seconds, options.dir))
    sys.exit(not all(held))


main()
