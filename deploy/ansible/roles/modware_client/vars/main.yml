---
modware_client_listeners: "{{ modware_client_routes | default([], true) + modware_client_streams | default([], true) }}"

# With neither, `client` is kept so that its check can say what is missing.
modware_client_front_ends: "{{ (['client'] if modware_client_listeners or not modware_client_mqtt else []) + (['mqtt'] if modware_client_mqtt else []) }}"

# Two processes cannot listen on one port, so the routes and streams have these if there are any.
modware_client_shared: "{{ modware_client_settings | dict2items | rejectattr('key', 'in', ['metrics', 'accept']) | items2dict }}"
modware_client_files:
  client: "{{ modware_client_settings | modware_tables(route=modware_client_routes, stream=modware_client_streams) }}"
  mqtt: "{{ (modware_client_shared if modware_client_listeners else modware_client_settings) | combine({'mqtt': modware_client_mqtt}) }}"
