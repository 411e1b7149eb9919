import re
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from modware.endpoints.url import SCHEMES

GROUPS = {"modware_keyserver": ["keys"], "modware_servers": ["box"]}
FLEET = GROUPS | {"modware_clients": ["hmi"]}
ACCEPTS = {"modware_client_settings": {"accept": "0.0.0.0:5022"}}
DIALS_OUT = {"modware_server_dial_out": True}
ROUTES = {"modware_client_routes": [{"server": "box"}]}
STREAMS = {"modware_client_streams": [{"server": "box", "name": "s7"}]}
BRIDGES = {"modware_client_mqtt": {"target": [{"server": "box"}]}}
values = st.recursive(
    st.text() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=50)
@given(st.dictionaries(st.text(), values, max_size=3))
def test_any_settings_read_back_as_they_were_written(filters, fields):
    assert tomllib.loads(filters.toml(fields)) == fields


def test_the_numbers_that_yaml_makes_of_keys_are_written_as_keys(filters):
    written = filters.toml({"route": [{"unit_map": {1: 255}}], "keys": "k"})
    assert tomllib.loads(written) == {"keys": "k", "route": [{"unit_map": {"1": 255}}]}


def test_a_limit_left_blank_is_refused_and_not_dropped(filters):
    with pytest.raises(ValueError, match="range has no value"):
        filters.toml({"rule": [{"client": "hmi", "range": None}]})


@pytest.mark.parametrize(
    ("variables", "address"),
    [
        ({}, "box:5020"),
        ({"ansible_host": "2001:db8::7"}, "[2001:db8::7]:5020"),
        ({"modware_server_settings": {"listen": "[::]:6000"}}, "box:6000"),
        ({"modware_server_settings": {"listen": "192.0.2.7"}}, "192.0.2.7:5020"),
        ({"modware_server_address": "nat.example:1"}, "nat.example:1"),
    ],
)
def test_a_server_is_dialled_where_it_listens(filters, variables, address):
    assert filters.proxies({"box": variables}, GROUPS)[0]["addresses"] == [address]


@pytest.mark.parametrize(
    ("variables", "groups", "words"),
    [
        ({}, {"modware_clients": ["box"]}, "set modware_client_name on box"),
        ({"modware_server_mac": 8041827059}, {}, "put it in quotes"),
        ({"modware_server_heartbeat": "10 min"}, {}, "heartbeat of box is '10 min'; write seconds"),
        ({"modware_server_patience": -1}, {}, "patience of box is -1; write seconds"),
        ({"modware_server_patience": True}, {}, "patience of box is True; write seconds"),
        ({"modware_server_heartbeat": None}, {}, "heartbeat of box is None; write seconds"),
        ({"modware_server_dial_out": "ture"}, {}, "dial_out of box is 'ture'; write true or false"),
        ({"modware_server_address": "a:1,b:1"}, {}, "address of box has 'a:1,b:1', which cannot"),
        ({"modware_server_address": ["a", "0.0.0.0:1"]}, {}, "has '0.0.0.0:1', which cannot"),
        ({"modware_server_address": ["a:port"]}, {}, "has 'a:port', which cannot"),
        ({"modware_server_address": [5020]}, {}, "has 5020, which cannot"),
    ],
)
def test_a_bad_inventory_is_refused_with_the_fix(filters, variables, groups, words):
    with pytest.raises(ValueError, match=words):
        filters.proxies({"box": variables}, GROUPS | groups)


def fleet(filters, server=None, client=None):
    return filters.proxies({"box": server or {}, "hmi": client or {}}, FLEET)


def test_a_servers_addresses_keep_their_order_and_lose_their_repeats(filters):
    server, _ = fleet(filters, {"modware_server_address": ["b", "a:1", "b:5020"]})
    assert filters.options(server)[:5] == ["--address", "b", "--address", "a:1", "--heartbeat"]


def test_an_empty_address_leaves_the_keyserver_to_learn_it(filters):
    assert fleet(filters, {"modware_server_address": ""})[0]["addresses"] == []


def test_defaults_are_spelt_out_so_that_removing_a_variable_undoes_it(filters):
    server, client = map(filters.options, fleet(filters))
    times = ["--heartbeat", "0", "--patience", "0"]
    assert server == ["--address", "box:5020", *times, "--mac", "", "--no-dial-out"]
    assert client == ["--address", "", *times]


@pytest.mark.parametrize(
    ("time", "seconds"), [(30, "30"), (2.5, "2.5"), ("100", "100"), ("10m", "600"), ("1h", "3600")]
)
def test_link_times_reach_the_keyserver_in_seconds(filters, time, seconds):
    both = fleet(filters, {"modware_server_heartbeat": time}, {"modware_client_patience": time})
    server, client = map(filters.options, both)
    assert server[2:6] == ["--heartbeat", seconds, "--patience", "0"]
    assert client[2:6] == ["--heartbeat", "0", "--patience", seconds]


@pytest.mark.parametrize(
    ("value", "address", "flag"),
    [(True, "", "--dial-out"), ("yes", "", "--dial-out"), ("false", "box:5020", "--no-dial-out")],
)
def test_a_server_that_dials_out_gets_no_address_of_ansibles(filters, value, address, flag):
    words = filters.options(fleet(filters, {"modware_server_dial_out": value})[0])
    assert (words[1], words[-1]) == (address, flag)


@pytest.mark.parametrize(
    ("variables", "addresses"),
    [
        ({}, []),
        (ACCEPTS, ["hmi:5022"]),
        (ACCEPTS | {"ansible_host": "2001:db8::7"}, ["[2001:db8::7]:5022"]),
        ({"modware_client_settings": {"accept": "192.0.2.7:6000"}}, ["192.0.2.7:6000"]),
        (ACCEPTS | {"modware_client_address": "nat.example:1"}, ["nat.example:1"]),
    ],
)
def test_a_client_is_dialled_where_it_accepts(filters, variables, addresses):
    assert fleet(filters, client=variables)[1]["addresses"] == addresses


@pytest.mark.parametrize(
    ("client", "words"),
    [
        (ROUTES, "box dials out, and hmi has no address for it to dial; add accept"),
        (BRIDGES, "box dials out, and hmi has no address for it to dial; add accept"),
        (STREAMS, "box dials out, and hmi has no address for it to dial; add accept"),
        (ACCEPTS | ROUTES | BRIDGES, "MQTT cannot reach it"),
        ({"modware_client_address": "hmi:5022"}, "nothing would listen there; add accept"),
        (ACCEPTS | {"modware_client_address": ["a", "b"]}, "a client takes one"),
        ({"modware_client_settings": {"accept": 5022}}, "`accept` of hmi is 5022; write"),
    ],
)
def test_a_client_that_no_call_could_reach_is_refused_with_the_fix(filters, client, words):
    with pytest.raises(ValueError, match=words):
        fleet(filters, DIALS_OUT, client)


@pytest.mark.parametrize(
    ("server", "client", "seconds"),
    [
        (DIALS_OUT, ACCEPTS | ROUTES, 60),
        (DIALS_OUT, ACCEPTS | BRIDGES | {"modware_client_patience": 30}, 90),
        (DIALS_OUT, {"modware_client_routes": [{"server": "other"}]}, 0),
        (DIALS_OUT | {"modware_server_address": "box"}, ROUTES, 0),
        ({}, ACCEPTS | ROUTES, 0),
    ],
)
def test_the_check_waits_only_for_servers_that_call_this_client(filters, server, client, seconds):
    server = server | {"modware_server_heartbeat": "10m"}
    assert fleet(filters, server, client)[1]["call_wait"] == seconds


@pytest.mark.parametrize(
    "change",
    [
        {"addresses": ["box:5021", "b:1"]},
        {"addresses": ["b:1", "box:5020"]},
        {"addresses": []},
        {"mac": None},
        {"dial_out": True},
        {"heartbeat": None},
        {"patience": 30.0},
    ],
)
def test_a_proxy_is_outdated_by_another_description_but_not_by_another_spelling(filters, change):
    variables = {"address": ["box", "b:1"], "mac": "001A.2B3C.4D5E", "heartbeat": "10m"}
    server, _ = fleet(filters, {f"modware_server_{k}": v for k, v in variables.items()})
    listed = {"name": "box", "addresses": ["box:5020", "b:1"], "mac": "00:1a:2b:3c:4d:5e"}
    listed |= {"dial_out": False, "heartbeat": 600.0, "patience": None}
    assert not filters.outdated(server, [listed])
    assert filters.outdated(server, [listed | change])


def test_a_wheelhouse_from_before_link_times_is_named_as_the_fault(filters):
    with pytest.raises(ValueError, match="make wheelhouse"):
        filters.outdated(fleet(filters)[0], [{"name": "box", "address": "box:5020", "mac": None}])


@pytest.mark.parametrize(
    ("variables", "address"),
    [
        ({}, "keys:5020"),
        ({"ansible_host": "192.0.2.11", "modware_keyserver_listen": "[::]:1"}, "192.0.2.11:1"),
        ({"modware_keyserver_listen": "192.0.2.7:5020"}, "192.0.2.7:5020"),
        ({"modware_keyserver_address": "keys.example:1"}, "keys.example:1"),
    ],
)
def test_the_keyserver_is_dialled_where_it_listens(filters, variables, address):
    assert filters.keyserver_addresses({"keys": variables}, GROUPS) == [address]


def test_proxies_dial_every_replica_that_is_not_being_uninstalled(filters):
    hostvars = {"a": {}, "b": {"modware_state": "absent"}, "c": {}}
    groups = {"modware_keyserver": list(hostvars)}
    assert filters.keyserver_addresses(hostvars, groups) == ["a:5020", "c:5020"]
    with pytest.raises(ValueError, match="modware_keyserver needs a host"):
        filters.keyserver_addresses(hostvars, {"modware_keyserver": ["b"]})


def test_an_upgrade_waits_longer_in_a_fleet_with_slow_links(filters):
    assert filters.longest_redial(fleet(filters)) == 0
    slow = fleet(filters, {"modware_server_heartbeat": "10m"}, {"modware_client_patience": 30})
    assert filters.longest_redial(slow) == 90


def test_a_host_must_be_in_the_group_of_its_role_unless_it_is_being_uninstalled(filters):
    own = {"group_names": ["modware_clients"]}
    assert filters.mistakes({"modware_state": "present"}, own, "client") == []
    assert filters.mistakes({"modware_state": "absent"}, own, "server") == []
    (mistake,) = filters.mistakes({"modware_state": "present"}, own, "server")
    assert "put it in the group modware_servers" in mistake


@pytest.mark.parametrize("address", ["", ["a", "b"]])
def test_the_keyserver_needs_exactly_one_address(filters, address):
    with pytest.raises(ValueError, match="modware_keyserver_address of keys must be one address"):
        filters.keyserver_addresses({"keys": {"modware_keyserver_address": address}}, GROUPS)


@pytest.mark.parametrize(
    ("own", "merged"),
    [
        ({}, ["keys:5020"]),
        ({"keyserver": ["vpn:1"]}, ["vpn:1", "keys:5020"]),
        ({"keyserver": "vpn:1"}, ["vpn:1", "keys:5020"]),
        ({"keyserver": ["keys", "vpn:1"]}, ["keys", "vpn:1"]),
    ],
)
def test_the_keyservers_address_joins_those_that_a_proxy_names_itself(filters, own, merged):
    settings = filters.with_keyserver(own | {"metrics": 1}, ["keys:5020"])
    assert settings == {"keyserver": merged, "metrics": 1}


@pytest.mark.parametrize(
    "listen", [{}, {"listen": "localhost:5021"}, {"listen": "[2001:db8::1]:5021"}]
)
def test_an_in_line_route_that_no_redirect_could_reach_is_refused(filters, listen):
    with pytest.raises(ValueError, match=r'listen: "0\.0\.0\.0:502'):
        filters.inline([{"destination": "192.0.2.7:502"} | listen])


def test_an_in_line_route_on_all_of_ipv6_takes_ipv4_unless_another_has_that_port(filters):
    route = {"destination": "192.0.2.7:502", "listen": "[::]:5021"}
    assert "ROUTES_IPV4 = { 192.0.2.7 . 502 : 5021 }" in filters.inline([route])
    with pytest.raises(ValueError, match=r'listen: "0\.0\.0\.0:5021'):
        filters.inline([route, {"listen": "127.0.0.1:5021"}])


def test_a_route_and_a_stream_cannot_have_one_destination(filters):
    both = [{"destination": "192.0.2.7:502", "listen": f"0.0.0.0:{port}"} for port in (5021, 5023)]
    with pytest.raises(ValueError, match="destination of two listen ports"):
        filters.inline(both)


def test_a_stream_to_the_hosts_own_ssh_is_refused_before_the_firewall_locks_ansible_out(filters):
    streams = [{"name": "shell", "url": "tcp://192.0.2.20:22"}]
    with pytest.raises(ValueError, match="would shut Ansible out"):
        filters.firewall(streams, ["192.0.2.20"])
    assert "LOCAL_PORTS = { 22 }" in filters.firewall(streams, ["192.0.2.20"], 2222)


def test_a_file_has_no_key_for_streams_unless_there_are_some(filters):
    assert filters.tables({"metrics": 1}, route=[{}], stream=[]) == {"metrics": 1, "route": [{}]}


def test_the_firewall_guards_every_address_of_a_device(filters):
    urls = ["tcp://192.0.2.50", "tcp://192.0.2.51:502", "tcp://[2001:db8::7]", "tcp://localhost:1"]
    assert filters.firewall([{"url": urls}], []).splitlines()[1:] == [
        "define DEVICES_IPV4 = { 192.0.2.50, 192.0.2.51 }",
        "define DEVICES_IPV6 = { 2001:db8::7 }",
        "define LOCAL_PORTS = { 1 }",
    ]


@pytest.mark.parametrize("scheme", [s for s, pair in SCHEMES.items() if pair.carrier != "serial"])
def test_the_firewall_guards_a_device_on_every_carrier_but_no_converters_port(filters, scheme):
    devices = [{"url": f"{scheme}://{host}"} for host in ("192.0.2.50", "localhost")]
    devices.append({"url": "rtu+tcp://0.0.0.0:4001", "accept": True})
    assert filters.firewall(devices, []).splitlines()[1::2] == [
        "define DEVICES_IPV4 = { 192.0.2.50 }",
        f"define LOCAL_PORTS = {{ {802 if scheme == 'tls' else 502} }}",
    ]


def test_routes_may_listen_at_urls(filters):
    routes = [
        {"listen": "udp://0.0.0.0:802"},
        {"listen": "tls://[::]", "destination": "192.0.2.5:802"},
    ]
    assert "192.0.2.5 . 802 : 802" in filters.inline(routes)
    assert not filters.serial([*routes, {"listen": "[::]:502"}, {}])
    assert filters.serial([*routes, {"listen": "rtu:///dev/ttyS0"}])


def test_only_a_converter_at_a_low_port_earns_the_server_a_privilege(filters):
    low, high = ({"url": f"tcp://0.0.0.0:{port}", "accept": True} for port in (502, 4001))
    assert filters.low_port([high, low]) and not filters.low_port([high, {"url": "tcp://plc"}])


def test_a_serial_port_is_found_in_a_list_of_urls(filters):
    assert filters.serial([{"url": "tcp://a"}, {"url": ["rtu+tcp://b", "rtu:///dev/ttyS0"]}])
    assert not filters.serial([{"url": ["tcp://a", "rtu+tcp://b"]}, {}])


def test_the_firewall_refuses_a_name_since_its_address_may_change(filters):
    with pytest.raises(ValueError, match=r"plc\.example; use its IP"):
        filters.firewall([{"url": "tcp://plc.example"}], [])


def test_a_misspelt_variable_is_named(filters):
    names = ["ansible_host", "modware_rules", "modware_server_firewal"]
    assert filters.misspelt(names) == [
        "unknown variable modware_server_firewal; did you mean modware_server_firewall?"
    ]


def test_the_manual_lists_exactly_the_variables_that_exist(filters, deploy):
    manual = (deploy.parent / "docs/deploy.md").read_text()
    assert set(re.findall(r"(?m)^\| `(modware_\w+)`", manual)) == filters.VARIABLES
