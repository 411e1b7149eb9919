---
argument_specs:
  main:
    short_description: Enroll and run a ModwareServer
    description:
      - The host must be in the group modware_servers.
    options:
      modware_server_devices:
        type: list
        elements: dict
        description: The [[device]] tables of server.toml.
      modware_server_streams:
        type: list
        elements: dict
        description: The [[stream]] tables of server.toml.
      modware_server_settings:
        type: dict
        description: The other keys of server.toml. If they include `listen`, set them in the inventory.
      modware_server_firewall:
        type: bool
        default: false
        description: Whether to close the devices and streams to all but the server.
      modware_server_address:
        type: raw
        description: Where clients reach it, or a list of such. The default is where it listens, or else ansible_host.
          Set it in the inventory.
      modware_server_dial_out:
        type: bool
        description: Whether the server opens the connections to its clients. Set it in the inventory.
      modware_server_mac:
        type: raw
        description: The MAC address to expect at first contact, in quotes. Set it in the inventory.
      modware_server_name:
        type: str
        description: The name that rules use. The default is the host's. Set it in the inventory.
      modware_server_heartbeat:
        type: raw
        description: The longest silence of its idle links, as 10m. Set it in the inventory.
      modware_server_patience:
        type: raw
        description: How long an answer may take on its links. Set it in the inventory.
      modware_server_certificates:
        type: raw
        description: Files on the control node to copy to /etc/modware/server-tls.
      # The rest is a copy from the role host. Ansible refuses a role parameter that is not listed here.
      modware_state:
        type: str
        default: present
        choices:
          - present
          - absent
        description: With absent, the roles keyserver, server and client uninstall what they have set up.
      modware_remove_keys:
        type: bool
        default: false
        description: Whether uninstalling also deletes the keys, audit logs, database and backups.
      modware_wheelhouse:
        type: str
        description: The archive from `make wheelhouse`, for hosts without internet.
      modware_python:
        type: str
        default: python3
        description: The hosts' Python, 3.11 or later.
      modware_extras:
        type: list
        elements: str
        description: Extras to install beside those that the other variables need.
      modware_pip_environment:
        type: dict
        description: Environment variables for pip on the hosts.
      modware_replace:
        type: raw
        description: Proxies to give new keys, as a list or separated by commas. Pass it with -e, for one run.
      modware_upgrade_timeout:
        type: float
        default: 60
        description: Seconds for all that worked before an upgrade to work again. After that the host is rolled
          back.
      modware_upgrade_batch:
        type: raw
        description: How many hosts the playbook modware.modware.site upgrades at once, as 5 or "20%". The default
          is 5.
