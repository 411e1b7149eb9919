---
argument_specs:
  main:
    short_description: Enroll and run a ModwareClient
    description:
      - The host must be in the group modware_clients.
    options:
      modware_client_routes:
        type: list
        elements: dict
        description: The [[route]] tables of client.toml.
      modware_client_streams:
        type: list
        elements: dict
        description: The [[stream]] tables of client.toml.
      modware_client_mqtt:
        type: dict
        no_log: true
        description: The [mqtt] table for `modware mqtt`.
      modware_client_settings:
        type: dict
        description: The other keys of client.toml. If they include `accept`, set them in the inventory.
      modware_client_check:
        type: bool
        default: true
        description: Whether to fail if a route, or a stream that a rule allows, does not work.
      modware_client_address:
        type: raw
        description: Where servers that dial out reach it. The default is its `accept`, or else ansible_host. Set
          it in the inventory.
      modware_client_name:
        type: str
        description: The name that rules use. The default is the host's. Set it in the inventory.
      modware_client_heartbeat:
        type: raw
        description: The longest silence of its idle links, as 10m. Set it in the inventory.
      modware_client_patience:
        type: raw
        description: How long an answer may take on its links. Set it in the inventory.
      modware_client_certificates:
        type: raw
        description: Files on the control node to copy to /etc/modware/client-tls.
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
