"""What an operator can see: the output of commands, and files in their documented formats."""

import base64
import functools
import hashlib
import json
from collections import defaultdict

from cryptography.hazmat.primitives import serialization


def _fingerprint(der):
    return hashlib.sha256(der).hexdigest()


def _fingerprint_of_text(text):
    return _fingerprint(base64.b64decode(text))


@functools.cache
def _fingerprint_of_pem(pem):
    key = serialization.load_pem_private_key(pem, None, unsafe_skip_rsa_key_validation=True)
    form = (serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    return _fingerprint(key.public_key().public_bytes(*form))


def keys_by_state(fleet):
    """From `keyserver export-keys`: fingerprints by state and name, newest first."""
    found = defaultdict(lambda: defaultdict(list))
    for key in json.loads(fleet.keyserver("export-keys"))["keys"]:
        found[key["state"]][key["name"]].append(key["fingerprint"])
    return found


def live_keys(fleet, listed=None):
    """A fresh `listed` saves a command, unless a rotation gives some name two keys."""
    if listed and all(row["state"] != "rotating" for row in listed.values()):
        return {name: [row["key"]] if row["key"] else [] for name, row in listed.items()}
    return keys_by_state(fleet)["live"]


def keyserver_keys(fleet):
    """Every key that the KeyServer remembers having had."""
    rows = json.loads(fleet.backup().read_text())["tables"]["authority"]
    return {_fingerprint_of_text(row["public_key"]) for row in rows}


def held_keys(directory):
    return {_fingerprint_of_pem(path.read_bytes()) for path in directory.glob("private-*.pem")}


def pinned_key(directory):
    identity = json.loads((directory / "identity.json").read_text())
    return _fingerprint_of_text(identity["keyserver_key"])


def stored_roster(directory, name):
    """The keys that a box has on disk as valid, by name, its own included. None without a file."""
    if not (directory / "roster.json").exists():
        return None
    roster = json.loads((directory / "roster.json").read_text())["roster"]
    keys = {name: [base64.b64decode(each).hex() for each in roster.get("own", ())]}
    for server, entry in roster.get("servers", {}).items():
        keys[server] = [base64.b64decode(each).hex() for each in entry["fingerprints"]]
    for client, entry in roster.get("clients", {}).items():
        keys[client] = [_fingerprint_of_text(each) for each in entry["keys"]]
    return {name: listed for name, listed in keys.items() if listed}
