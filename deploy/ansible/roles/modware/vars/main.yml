---
modware_deploy: "{{ playbook_dir | dirname }}"
modware_bin: /opt/modware/current/bin
modware_fleet: "{{ hostvars | modware_proxies(groups) }}"
modware_keyserver_at: "{{ hostvars | modware_keyserver_address(groups) }}"
modware_own_proxies: "{{ modware_fleet | selectattr('host', '==', inventory_hostname) }}"

# `make deploy` runs from the checkout, so a relative path counts from there.
modware_archive: "{{ [modware_deploy | dirname, modware_wheelhouse | default('dist/modware.tar', true) | expanduser] | path_join }}"
modware_all_extras: >-
  {{ (modware_extras
      + (['serial'] if (modware_server_devices | default([]) + modware_client_routes | default([], true)) | modware_serial else [])
      + (['mqtt'] if modware_client_mqtt | default({}) else [])) | unique | sort }}
modware_recipe: "{{ modware_archive_file.stat.checksum }} {{ modware_interpreter.stdout }} {{ modware_all_extras | join(',') }}"
modware_release: /opt/modware/releases/{{ (modware_recipe | hash('sha256'))[:12] }}

# Commands run as the user of the service, so that they meet what it would meet.
modware_keyserver_command: [runuser, --user, modware-keyserver, --, env, KEYSERVER_DIR=/var/lib/modware-keyserver, "{{ modware_bin }}/keyserver"]
modware_proxy_command: [runuser, --user, "modware-{{ modware_role }}", --, "{{ modware_bin }}/modware"]
