---
- name: Enroll
  ansible.builtin.import_role:
    name: modware.modware.host
    tasks_from: enroll
  tags: modware_configure

- name: Configure and run the server
  ansible.builtin.import_role:
    name: modware.modware.host
    tasks_from: configure
  vars:
    _modware_service: server
    _modware_settings: "{{ modware_server_settings | modware.modware.tables(device=modware_server_devices, stream=modware_server_streams) }}"
    _modware_drop_ins:
      serial.conf: "{{ _modware_serial_ports if modware_server_devices | modware.modware.serial else '' }}"
      port-502.conf: "{{ _modware_low_ports if modware_server_devices | modware.modware.low_port else '' }}"
  tags: modware_configure

- name: Find the host's own addresses
  ansible.builtin.setup:
    gather_subset: ["!all", "!min", network]
  when: modware_server_firewall | bool
  tags: modware_firewall

- name: Set up the firewall
  ansible.builtin.import_role:
    name: modware.modware.host
    tasks_from: nftables
  vars:
    _modware_table: firewall
    _modware_own: "{{ ansible_facts.all_ipv4_addresses | default([]) + ansible_facts.all_ipv6_addresses | default([]) }}"
    _modware_guarded: "{{ modware_server_devices + modware_server_streams }}"
    _modware_ssh: "{{ ansible_port | default(22, true) | int }}"
    _modware_definitions: "{{ _modware_guarded | modware.modware.firewall(_modware_own, _modware_ssh) if modware_server_firewall | bool else '' }}"
  tags: modware_firewall

- name: Follow the KeyServer
  ansible.builtin.import_role:
    name: modware.modware.host
    tasks_from: follow
  vars:
    _modware_services: [server]
  tags: modware_configure
