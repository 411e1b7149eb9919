---
_modware_collection: "{{ role_path | realpath | dirname | dirname }}"
_modware_files: "{{ _modware_collection }}/files"
_modware_packer: "{{ _modware_collection | dirname }}/wheelhouse.py"
_modware_in_checkout: "{{ _modware_packer is file }}"
_modware_checkout: "{{ _modware_collection | dirname | dirname }}"
# What a relative path in the inventory counts from. `make deploy` runs from the checkout.
_modware_base: "{{ _modware_checkout if _modware_in_checkout else inventory_dir | default(playbook_dir, true) }}"
# A run from the checkout packs this, and `make collection` puts it into the collection.
_modware_own_archive: "{{ _modware_checkout if _modware_in_checkout else _modware_collection }}/dist/modware.tar"
_modware_archive: "{{ [_modware_base, modware_wheelhouse | default(_modware_own_archive, true) | expanduser] | path_join }}"

_modware_fleet: "{{ hostvars | modware.modware.proxies(groups) }}"
_modware_own_proxies: "{{ _modware_fleet | selectattr('host', '==', inventory_hostname) }}"
_modware_replicas: "{{ hostvars | modware.modware.replicas(groups) }}"
_modware_keyserver_addresses: "{{ hostvars | modware.modware.keyserver_addresses(groups) }}"
_modware_keyserver_at: "{{ _modware_keyserver_addresses | join(' ') }}"
# Where the proxies' commands go: a replica that this run has set up, or else the first.
_modware_keyserver_host: >-
  {{ (_modware_replicas | map('extract', hostvars) | selectattr('_modware_serving', 'defined')
      | map(attribute='inventory_hostname') | list + _modware_replicas) | first }}

_modware_is_keyserver: "{{ 'modware_keyserver' in group_names }}"
# An extra that a host has stays, because an upgrade starts on the configuration that needed it.
# The package cannot tell by itself whether an ARM system has the 64 bits that uvloop needs.
_modware_extra_of: {serialx: serial, paho: mqtt, pkcs11: pkcs11, psycopg: postgres, aiohttp: console, openpyxl: xlsx, arm64: uvloop}
_modware_all_extras: >-
  {{ (modware_extras
      + _modware_interpreter.stdout_lines[1:] | select('in', _modware_extra_of) | map('extract', _modware_extra_of) | list
      + (['serial'] if (modware_server_devices | default([]) + modware_client_routes | default([], true)) | modware.modware.serial else [])
      + (['mqtt'] if modware_client_mqtt | default({}) else [])
      + (['postgres'] if _modware_is_keyserver and modware_keyserver_database | default('') else [])
      + (['console'] if _modware_is_keyserver and modware_keyserver_console | default(false) | bool else [])) | unique | sort }}
_modware_recipe: "{{ _modware_archive_file.stat.checksum }} {{ _modware_interpreter.stdout_lines[0] }} {{ _modware_all_extras | join(',') }}"
_modware_release: /opt/modware/releases/{{ (_modware_recipe | hash('sha256'))[:12] }}
_modware_switch:
  path: "{{ _modware_staged | default(_modware_release) }}"
  files: "{{ _modware_files | modware.modware.units }}"
  # On a link with a long heartbeat, a proxy waits longer before it dials again.
  timeout: "{{ modware_upgrade_timeout | float + _modware_fleet | modware.modware.longest_redial }}"
  probe: "{{ modware_client_check | default(true) | bool }}"
# In a preview, the commands of the release may not be there to ask.
_modware_unready: "{{ ansible_check_mode and _modware_pending | default(false) }}"

# Commands run as the user of the service, so that they meet what it would meet.
_modware_bin: /opt/modware/current/bin
_modware_keyserver_command: [runuser, --user, modware-keyserver, --, env, KEYSERVER_DIR=/var/lib/modware-keyserver, "{{ _modware_bin }}/keyserver"]
_modware_proxy_command: [runuser, --user, "modware-{{ _modware_role }}", --, "{{ _modware_bin }}/modware"]

_modware_serial_ports: "{{ lookup('ansible.builtin.file', _modware_files ~ '/serial.conf', rstrip=false) }}"
_modware_low_ports: "{{ lookup('ansible.builtin.file', _modware_files ~ '/port-502.conf', rstrip=false) }}"
