---
# With neither, `client` is kept so that its check can say what is missing.
modware_client_front_ends: "{{ (['client'] if modware_client_routes or not modware_client_mqtt else []) + (['mqtt'] if modware_client_mqtt else []) }}"

# Two processes cannot listen on one port, so the routes have these if there are any.
modware_client_shared: "{{ modware_client_settings | dict2items | rejectattr('key', 'in', ['metrics', 'accept']) | items2dict }}"
modware_client_files:
  client: "{{ modware_client_settings | combine({'route': modware_client_routes}) }}"
  mqtt: "{{ (modware_client_shared if modware_client_routes else modware_client_settings) | combine({'mqtt': modware_client_mqtt}) }}"
