---
argument_specs:
  main:
    short_description: Run Modware's KeyServer, or a replica of it
    description:
      - The host must be in the group modware_keyserver.
      - The variables of the role modware.modware.host apply too.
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
