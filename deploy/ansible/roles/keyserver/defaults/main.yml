---
# The filter keyserver_addresses has the default for the address.
modware_keyserver_listen: 0.0.0.0:5020
modware_keyserver_options: ""
modware_keyserver_database: ""
modware_keyserver_passphrase: ""
modware_keyserver_backups: 14
modware_keyserver_console: false
modware_keyserver_console_listen: 127.0.0.1:5080
modware_keyserver_console_hosts: []
modware_keyserver_console_cert: ""
modware_keyserver_console_key: ""
modware_keyserver_console_password: ""
