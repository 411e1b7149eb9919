---
argument_specs:
  main:
    short_description: Install or upgrade the programs of Modware
    description:
      - The roles keyserver, server and client call this one. Alone, it upgrades a host and changes no configuration.
    options:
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
