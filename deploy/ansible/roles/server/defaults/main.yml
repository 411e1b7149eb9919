---
# The filter proxies has the defaults for the name, the address, the MAC and the link.
modware_server_devices: []
modware_server_streams: []
modware_server_settings: {}
modware_server_firewall: false
modware_server_certificates: []
