---
argument_specs:
  main:
    short_description: Run Modware's KeyServer, or a replica of it
    description:
      - The host must be in the group modware_keyserver.
    options:
      modware_rules:
        type: list
        elements: dict
        description: Every rule, with the keys of a rules file. Any other is removed, unless it was given with --for.
          Required.
      modware_keyserver_listen:
        type: str
        default: 0.0.0.0:5020
        description: Where the KeyServer listens. Set it in the inventory.
      modware_keyserver_address:
        type: raw
        description: Where proxies reach it. The default is where it listens, or else ansible_host. Set it in the
          inventory.
      modware_keyserver_options:
        type: str
        description: More options for `keyserver serve`.
      modware_keyserver_database:
        type: str
        no_log: true
        description: The URL of a PostgreSQL database. Several replicas need one. The default is SQLite.
      modware_keyserver_passphrase:
        type: str
        no_log: true
        description: Encrypts the KeyServer's key, on its disk and in backups.
      modware_keyserver_backups:
        type: int
        default: 14
        description: How many daily backups to keep. 0 makes none.
      modware_keyserver_console:
        type: bool
        default: false
        description: Whether to run the console.
      modware_keyserver_console_listen:
        type: str
        default: 127.0.0.1:5080
        description: Where the console listens. Any but a loopback address needs a certificate and a password.
      modware_keyserver_console_hosts:
        type: list
        elements: str
        description: Further names by which browsers reach the console.
      modware_keyserver_console_cert:
        type: str
        description: The console's certificate, a file on the control node.
      modware_keyserver_console_key:
        type: str
        description: That certificate's key, a file on the control node.
      modware_keyserver_console_password:
        type: str
        no_log: true
        description: The console's password.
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
