---
# The filter modware_keyserver_address has the default for the address.
modware_keyserver_listen: 0.0.0.0:5020
modware_keyserver_options: ""
