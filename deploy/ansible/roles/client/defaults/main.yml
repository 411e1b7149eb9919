---
# The filter proxies has the defaults for the name, the address and the link.
modware_client_routes: []
modware_client_streams: []
modware_client_settings: {}
modware_client_mqtt: {}
modware_client_check: true
modware_client_certificates: []
