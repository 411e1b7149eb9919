---
_modware_routes: "{{ modware_client_routes | default([], true) }}"
_modware_listeners: "{{ _modware_routes + modware_client_streams | default([], true) }}"

# With neither, `client` is kept so that its check can say what is missing.
_modware_front_ends: "{{ (['client'] if _modware_listeners or not modware_client_mqtt else []) + (['mqtt'] if modware_client_mqtt else []) }}"

# Two processes cannot listen on one port, so the routes and streams have these if there are any.
_modware_shared_settings: "{{ modware_client_settings | dict2items | rejectattr('key', 'in', ['metrics', 'accept']) | items2dict }}"
_modware_client_files:
  client: "{{ modware_client_settings | modware.modware.tables(route=modware_client_routes, stream=modware_client_streams) }}"
  mqtt: "{{ (_modware_shared_settings if _modware_listeners else modware_client_settings) | combine({'mqtt': modware_client_mqtt}) }}"
_modware_client_drop_ins:
  client:
    port-502.conf: "{{ _modware_low_ports }}"
    serial.conf: "{{ _modware_serial_ports if _modware_routes | modware.modware.serial else '' }}"
  mqtt: {}
